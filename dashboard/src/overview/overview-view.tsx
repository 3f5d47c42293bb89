import type { VNode } from 'preact';
import type { CauseCount, Overview, StateCount } from '../../../src/model/api.js';
import { formatCount, formatDuration, formatNumber, formatShare, formatTimeout } from '../../../src/model/format.js';
import { Choice, FilterBar, ServiceChoice, TROUBLE } from '../filters.js';
import { href, pick, type Params } from '../lib/href.js';
import { useLive } from '../lib/live.js';
import type { Query } from '../lib/location.js';
import { causeLabel, isRoutineCause, percent, stateLabel } from '../lib/text.js';
import { Panel, Progress } from '../parts.js';
import { TimeFilter } from '../time-filter.js';
import { FailuresPanel } from './failures.js';
import { FindingsPanel } from './findings.js';
import { IdleHistogram } from './idle-histogram.js';
import { causeLook } from './looks.js';
import { closeBands, flagsOf, stepEdges, sum, type ListOf } from './series.js';
import { StepChart, Swatch } from './step-chart.js';

export function OverviewView({ query, services }: { query: Query; services: string[] }): VNode {
  const overview = useLive<Overview>(href('/api/overview', pick(query, ['since', 'until', 'service', 'role'])), 600);
  return (
    <>
      <h1 class="unseen">Overview</h1>
      <FilterBar query={query}>
        <TimeFilter query={query} />
        <ServiceChoice query={query} services={services} />
        <Choice name="role" query={query} />
      </FilterBar>
      <Progress of={overview} />
      {overview.data && <FailuresPanel overview={overview.data} query={query} />}
      <FindingsPanel query={query} />
      {overview.data && <Figures overview={overview.data} query={query} />}
    </>
  );
}

function Figures({
  overview: { range, closes, idle, open, processes },
  query,
}: {
  overview: Overview;
  query: Query;
}): VNode {
  const scope = pick(query, ['service', 'role']);
  const span = { since: query.since && range?.from, closedBefore: query.until && range?.to };
  const listOf: ListOf = (filter) => href('/connections', { state: 'closed', ...scope, ...span, ...filter });
  const total = connectionsIn(closes);
  const trouble = connectionsIn(closes.filter(({ cause }) => !isRoutineCause(cause)));

  function hrefOf(step: number): string {
    const [since, closedBefore] = stepEdges(range!, step);
    return listOf({ since, closedBefore });
  }

  return (
    <>
      <Panel
        title="Closes by cause"
        note={
          range && (
            <>
              <a href={listOf({})}>{formatNumber(total)} closed</a>
              {', '}
              <a href={listOf({ cause: TROUBLE })}>{formatNumber(trouble)} in trouble</a>
              {` · a bar is ${range.stepMs < 60_000 ? formatTimeout(range.stepMs) : formatDuration(range.stepMs)}`}
            </>
          )
        }
      >
        {range && total > 0 ? (
          <div class="charted">
            <StepChart
              counts="Closes"
              lists="connections"
              range={range}
              bands={closeBands(closes)}
              flags={flagsOf(processes, range)}
              height={208}
              hrefOf={hrefOf}
            />
            <Causes closes={closes} listOf={listOf} />
          </div>
        ) : (
          <p class="quiet">Nothing closed in this time.</p>
        )}
      </Panel>
      <div class="thirds">
        <Panel title="Open now" note={<a href={href('/open', scope)}>{formatNumber(connectionsIn(open))} open</a>}>
          <OpenStates open={open} scope={scope} />
        </Panel>
        <Panel title="Reuse" note="of closed connections">
          {total > 0 ? <Reuse closes={closes} listOf={listOf} /> : <p class="quiet">Nothing closed in this time.</p>}
        </Panel>
        <Panel title="Idle time at close" note="a timeout shows as a spike">
          <IdleHistogram idle={idle} listOf={listOf} />
        </Panel>
      </div>
    </>
  );
}

const connectionsIn = (counts: { connections: number }[]): number => sum(counts.map((one) => one.connections));

function Causes({ closes, listOf }: { closes: CauseCount[]; listOf: ListOf }): VNode {
  const total = connectionsIn(closes);
  const group = (title: string, routine: boolean): VNode | false => {
    const counts = closes.filter(({ cause }) => isRoutineCause(cause) === routine);
    return (
      counts.length > 0 && (
        <div>
          <h3>{title}</h3>
          {counts.map(({ cause, connections }) => (
            <a key={cause} class="figure" href={listOf({ cause })}>
              <Swatch look={causeLook(cause)} />
              <span class="clip grow">{causeLabel(cause)}</span>
              <b>{formatNumber(connections)}</b>
              <small class="share">{formatShare(connections, total)}</small>
            </a>
          ))}
        </div>
      )
    );
  };
  return (
    <div class="chart-key causes">
      {group('Routine', true)}
      {group('Trouble', false)}
    </div>
  );
}

function OpenStates({ open, scope }: { open: StateCount[]; scope: Params }): VNode {
  if (open.length === 0) return <p class="quiet">Nothing is open.</p>;
  const most = Math.max(...open.map(({ connections }) => connections));
  return (
    <div class="figures states">
      {open.map(({ state, connections, withoutTimer, longestMs }) => (
        <a key={state} class="figure" href={href('/open', { ...scope, state })}>
          <span class="clip name">{stateLabel(state)}</span>
          <Meter fraction={connections / most} />
          <b>{formatNumber(connections)}</b>
          <small class="clip aside">for up to {formatDuration(longestMs)}</small>
          <small class="timerless" title="Nothing that conntrace can see will end their wait">
            {withoutTimer > 0 && `${formatNumber(withoutTimer)} with no known timeout`}
          </small>
        </a>
      ))}
    </div>
  );
}

function Reuse({ closes, listOf }: { closes: CauseCount[]; listOf: ListOf }): VNode {
  const total = connectionsIn(closes);
  const reused = sum(closes.map((count) => count.reused));
  const requests = sum(closes.map((count) => count.requests));
  const unused = closes
    .map((count) => ({ cause: count.cause, connections: count.connections - count.reused }))
    .filter(({ connections }) => connections > 0)
    .sort((a, b) => b.connections - a.connections);
  return (
    <div class="figures">
      <div class="stats">
        <a href={listOf({ reused: true })}>
          <b>{formatShare(reused, total)}</b>
          <small>seen to carry more than one request</small>
        </a>
        <a href={listOf({})} title={formatCount(requests, 'request')}>
          <b>{(requests / total).toFixed(1)}</b>
          <small>requests a connection</small>
        </a>
      </div>
      {unused.length > 0 && <h3>What ended the others</h3>}
      {unused.slice(0, 4).map(({ cause, connections }) => (
        <a key={cause} class="figure" href={listOf({ cause, reused: false })}>
          <span class="clip name">{causeLabel(cause)}</span>
          <Meter fraction={connections / unused[0]!.connections} />
          <b>{formatNumber(connections)}</b>
        </a>
      ))}
    </div>
  );
}

const Meter = ({ fraction }: { fraction: number }): VNode => (
  <span class="meter bare grow">
    <i style={{ width: percent(fraction) }} />
  </span>
);
