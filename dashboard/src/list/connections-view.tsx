import type { VNode } from 'preact';
import { formatCount, printable } from '../../../src/model/format.js';
import { formatAge } from '../../../src/model/socket-words.js';
import { Choice, FilterBar, ServiceChoice, TextFilter } from '../filters.js';
import type { Query } from '../lib/location.js';
import { clockTime, explanationOf, percent } from '../lib/text.js';
import { Glyph, Outcome, toneOf } from '../parts.js';
import { TimeFilter } from '../time-filter.js';
import { CONNECTIONS, RequestCell, type Row } from './connection-cells.js';
import { Rows } from './rows.js';

export const ConnectionsView = ({ query, services }: { query: Query; services: string[] }): VNode => (
  <>
    <h1 class="unseen">Connections</h1>
    <FilterBar query={query}>
      <Choice name="cause" query={query} />
      <Choice name="by" query={query} />
      <Choice name="state" query={query} />
      <Choice name="role" query={query} />
      <ServiceChoice query={query} services={services} />
      <TextFilter name="port" label="Port" example="any" query={query} />
      <TextFilter name="path" label="Path" example="contains…" query={query} />
      <TextFilter name="status" label="Status" example="5xx" query={query} />
      <TimeFilter query={query} />
    </FilterBar>
    <Rows
      listing={CONNECTIONS}
      query={query}
      kind="all"
      headings={[
        'Opened',
        ['status', 'path', 'route'].some((name) => query[name]) ? 'Matching request' : 'Last request',
        'Lifetime',
        'Why it closed, or is still open',
      ]}
      empty="No connection matches."
      cells={cells}
    />
  </>
);

function cells(row: Row): VNode {
  const explanation = printable(explanationOf(row));
  return (
    <>
      <span class="cell when">
        {row.lowerBounds ? <span>not known</span> : <time dateTime={row.openedAt}>{clockTime(row.openedAt)}</time>}
        <small class="mono clip">{row.id}</small>
      </span>
      <RequestCell connection={row} />
      <span class="cell life">
        <Sketch row={row} />
        <small class="line spread">
          <span>{!row.lowerBounds && formatCount(row.requests, 'request')}</span>
          <span>{formatAge(row, row.durationMs)}</span>
        </small>
      </span>
      <span class="cell why">
        <Outcome connection={row} />
        <small title={explanation}>{explanation}</small>
      </span>
    </>
  );
}

/** The connection's life from left to right, with a stroke for each exchange. */
function Sketch({ row }: { row: Row }): VNode {
  const at = (ms: number): number => Math.min(1, ms / (row.durationMs || 1));
  return (
    <span class="sketch" aria-hidden="true">
      {row.sketch.map(({ startMs, endMs, status }, index) => {
        const end = endMs ?? (index === row.sketch.length - 1 ? row.durationMs : startMs);
        const kind = endMs === null ? 'unfinished' : (status ?? 0) >= 500 ? 'failed' : undefined;
        return <i class={kind} style={{ left: percent(at(startMs)), width: percent(at(end) - at(startMs)) }} />;
      })}
      <Glyph tone={toneOf(row)} />
    </span>
  );
}
