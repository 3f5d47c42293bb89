import type { VNode } from 'preact';
import { formatNumber, printable } from '../../../src/model/format.js';
import { GROUPINGS, type Group, type Grouping, type GroupOrder, type Top } from '../../../src/model/groups.js';
import type { CloseCause, WaitingState } from '../../../src/model/terms.js';
import { Choice, FilterBar, FILTERS, ServiceChoice } from '../filters.js';
import { href, pick } from '../lib/href.js';
import { useLive } from '../lib/live.js';
import type { Query } from '../lib/location.js';
import { causeLabel, stateLabel } from '../lib/text.js';
import { Progress } from '../parts.js';
import { TimeFilter } from '../time-filter.js';
import { EstimateNote, TOTAL_COLUMNS, TotalCells } from './totals.js';

const TITLES: Record<Grouping, string> = {
  server: 'Server or upstream',
  client: 'Client',
  route: 'Route',
  site: 'Line of code',
  service: 'Service',
  cause: 'Close cause',
  state: 'State',
};

const ROWS = 100;

function labelOf(group: Grouping, key: string): VNode | string {
  if (group === 'cause') return causeLabel(key as CloseCause);
  if (group === 'state') return stateLabel(key as WaitingState);
  return group === 'service' ? printable(key) : <code>{printable(key)}</code>;
}

export function TopView({ query, services }: { query: Query; services: string[] }): VNode {
  const group = GROUPINGS.find((one) => one === query.group) ?? 'server';
  const order =
    (query.order as GroupOrder | undefined) ?? (group === 'route' || group === 'site' ? 'requests' : 'connections');
  const scope = pick(query, FILTERS);
  const top = useLive<Top>(href('/api/top', { ...scope, group, order, limit: ROWS }), 2000);
  const { groups = [], more = 0, estimated } = top.data ?? {};
  const owned = groups.some(({ owner }) => owner !== null);
  const most = Math.max(1, ...groups.map((one) => one[order]));

  const row = (one: Group): VNode => (
    <tr key={`${one.key} ${one.owner}`}>
      <th scope="row">
        <a
          href={href(group === 'route' || group === 'site' ? '/requests' : '/connections', { ...scope, ...one.filter })}
        >
          {labelOf(group, one.key)}
        </a>
      </th>
      {owned && <td>{one.owner && printable(one.owner)}</td>}
      <td class="weight" aria-hidden="true">
        <span class="meter bare">{one[order] > 0 && <i style={{ width: `${(100 * one[order]) / most}%` }} />}</span>
      </td>
      <TotalCells totals={one} estimated={estimated!} filter={{ ...scope, ...one.filter }} />
    </tr>
  );

  return (
    <>
      <h1 class="unseen">Top</h1>
      <FilterBar query={query}>
        <TimeFilter query={query} />
        <ServiceChoice query={query} services={services} />
        <Choice name="role" query={query} />
        <Choice name="state" query={query} />
      </FilterBar>
      <section class="panel" aria-label="Groups">
        <nav class="subtabs" aria-label="Group by">
          {Object.entries(TITLES).map(([one, title]) => (
            <a href={href('/top', { ...query, group: one })} aria-current={one === group ? 'true' : undefined}>
              {title}
            </a>
          ))}
        </nav>
        <Progress of={top} />
        {top.data && groups.length === 0 && (
          <p class="quiet">
            {group === 'site'
              ? 'No line of code is known. "conntrace run" records those of outgoing calls.'
              : 'Nothing matches.'}
          </p>
        )}
        {groups.length > 0 && (
          <div class="scrolls">
            <table class="totals">
              <thead>
                <tr>
                  <th scope="col">{TITLES[group]}</th>
                  {owned && <th scope="col">{group === 'route' ? 'Served by' : 'Service'}</th>}
                  <td class="weight" />
                  {TOTAL_COLUMNS.map(({ title, order: by, hint }) => (
                    <th scope="col" class="number" title={hint} aria-sort={by === order ? 'descending' : undefined}>
                      {by ? <a href={href('/top', { ...query, order: by })}>{title}</a> : title}
                    </th>
                  ))}
                </tr>
              </thead>
              <tbody>{groups.map(row)}</tbody>
            </table>
          </div>
        )}
        <EstimateNote estimated={estimated} more={more > 0 && `${formatNumber(more)} smaller groups are not shown.`} />
      </section>
    </>
  );
}
