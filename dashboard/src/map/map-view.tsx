import type { VNode } from 'preact';
import { formatNumber, printable } from '../../../src/model/format.js';
import type { Estimated, IdleLimit, ServiceMap } from '../../../src/model/groups.js';
import { FilterBar, ServiceChoice } from '../filters.js';
import { connectionHref, href, pick, type Params } from '../lib/href.js';
import { useLive } from '../lib/live.js';
import type { Query } from '../lib/location.js';
import { withLocalTimes } from '../lib/text.js';
import { useFindings } from '../overview/findings.js';
import { Glyph, Panel, Progress } from '../parts.js';
import { TimeFilter } from '../time-filter.js';
import { EstimateNote, TOTAL_COLUMNS, TotalCells } from '../top/totals.js';
import { Diagram, type Judged } from './diagram.js';
import { findingsOn, healthOf, idleSource, idleText, nameOf } from './edges.js';
import { edgeKey } from './layout.js';

const WORST_FIRST = ['trouble', 'warning', 'routine'];

export function MapView({ query, services }: { query: Query; services: string[] }): VNode {
  const scope = pick(query, ['since', 'until']);
  const map = useLive<ServiceMap>(href('/api/map', { ...scope, service: query.service }), 2000);
  // Of every service, since a finding about an edge may belong to its other end.
  const findings = useFindings(scope as Query).data?.findings ?? [];
  const edges = (map.data?.edges ?? [])
    .map((edge): Judged => {
      const own = findingsOn(edge, findings);
      return { ...edge, findings: own, health: healthOf(edge, own) };
    })
    .sort(
      (a, b) => WORST_FIRST.indexOf(a.health) - WORST_FIRST.indexOf(b.health) || edgeKey(a).localeCompare(edgeKey(b)),
    );

  return (
    <>
      <h1 class="unseen">Map</h1>
      <FilterBar query={query}>
        <TimeFilter query={query} />
        <ServiceChoice query={query} services={services} />
      </FilterBar>
      <Progress of={map} />
      {map.data && edges.length === 0 && <Panel title="Who calls whom" note="No connection in this time." />}
      {map.data && edges.length > 0 && (
        <>
          <Panel
            title="Who calls whom"
            note="Click a service to see only its calls, or an arrow for its requests. A dashed outline was not recorded."
          >
            <Diagram nodes={map.data.nodes} edges={edges} estimated={map.data.estimated} scope={scope} />
          </Panel>
          <Panel
            title="Calls"
            note="The client should close an idle connection first, or a request can cross the server’s close."
          >
            <EdgeTable edges={edges} estimated={map.data.estimated} scope={scope} />
            <EstimateNote
              estimated={map.data.estimated}
              more={
                map.data.more > 0 && `${formatNumber(map.data.more)} quieter edges are not shown: choose a service.`
              }
            />
          </Panel>
        </>
      )}
    </>
  );
}

function EdgeTable({ edges, estimated, scope }: { edges: Judged[]; estimated: Estimated; scope: Params }): VNode {
  const party = (id: string): VNode | string =>
    id.startsWith('service:') ? (
      <a href={href('/map', { ...scope, service: nameOf(id) })}>{printable(nameOf(id))}</a>
    ) : (
      printable(nameOf(id))
    );
  return (
    <div class="scrolls">
      <table class="totals">
        <thead>
          <tr>
            <th scope="col">From → to</th>
            {TOTAL_COLUMNS.map(({ title, hint }) => (
              <th scope="col" class="number" title={hint}>
                {title}
              </th>
            ))}
            <th scope="col">Client’s idle limit</th>
            <th scope="col">Server’s idle limit</th>
            <th scope="col">Findings</th>
          </tr>
        </thead>
        <tbody>
          {edges.map((edge) => (
            <tr key={edgeKey(edge)}>
              <th scope="row">
                <span class="line">
                  <Glyph tone={edge.health} />
                  <span>
                    {party(edge.from)} → {party(edge.to)}
                  </span>
                </span>
              </th>
              <TotalCells totals={edge} estimated={estimated} filter={{ ...scope, ...edge.filter }} />
              <IdleCell limit={edge.idle.client} />
              <IdleCell limit={edge.idle.server} first={edge.serverClosesFirst} />
              <td class="rules">
                {edge.findings.map(({ rule, summary, connections, stopped }) => (
                  <a class="rule-name mono" href={connectionHref(connections[0]!)} title={withLocalTimes(summary)}>
                    {rule}
                    {stopped && <small> stopped</small>}
                  </a>
                ))}
              </td>
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

const IdleCell = ({ limit, first }: { limit: IdleLimit | null; first?: boolean }): VNode => (
  <td>
    <span class="cell">
      <span class={first ? 'outcome warning' : limit ? undefined : 'muted'}>
        {first ? <b>{idleText(limit)}, before the client</b> : idleText(limit)}
      </span>
      <small>{printable(idleSource(limit))}</small>
    </span>
  </td>
);
