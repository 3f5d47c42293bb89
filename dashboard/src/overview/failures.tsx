import type { VNode } from 'preact';
import type { Overview } from '../../../src/model/api.js';
import { formatShare } from '../../../src/model/format.js';
import { href, pick, type Params } from '../lib/href.js';
import type { Query } from '../lib/location.js';
import { figure } from '../lib/text.js';
import { Panel } from '../parts.js';
import { failureLook } from './looks.js';
import { failureBands, failureFilter, failureLabel, flagsOf, stepEdges, sum } from './series.js';
import { StepChart, Swatch } from './step-chart.js';

export function FailuresPanel({ overview, query }: { overview: Overview; query: Query }): VNode {
  const { range, failures, failuresEstimated, processes } = overview;
  const scope = pick(query, ['service', 'role', 'since', 'until']);
  const listOf = (filter: Params): string => href('/requests', { failed: true, ...scope, ...filter });
  const total = sum(failures.map(({ requests }) => requests));
  if (!range || total === 0) return <Panel title="Failed requests" note="None in this time." />;

  function hrefOf(step: number): string {
    const [since, until] = stepEdges(range!, step);
    return listOf({ since, until });
  }

  return (
    <Panel
      title="Failed requests"
      note={
        <>
          <a href={listOf({})}>{figure(total, failuresEstimated)} failed</a>
          {' · a failure that is passed on counts in each service on its way'}
        </>
      }
    >
      <div class="charted">
        <StepChart
          counts="Failed requests"
          lists="requests"
          range={range}
          bands={failureBands(failures)}
          flags={flagsOf(processes, range)}
          height={150}
          hrefOf={hrefOf}
        />
        <div class="chart-key">
          <div>
            {failures.map(({ kind, requests }) => (
              <a key={kind} class="figure" href={listOf(failureFilter(kind))}>
                <Swatch look={failureLook(kind)} />
                <span class="clip grow">{failureLabel(kind)}</span>
                <b>{figure(requests, failuresEstimated)}</b>
                <small class="share">{formatShare(requests, total)}</small>
              </a>
            ))}
          </div>
        </div>
      </div>
    </Panel>
  );
}
