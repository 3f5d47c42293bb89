import type { VNode } from 'preact';
import { printable } from '../../../src/model/format.js';
import { formatAge } from '../../../src/model/socket-words.js';
import { whom } from '../../../src/model/waiting.js';
import { Choice, FilterBar, ServiceChoice, TextFilter, WaitChoice } from '../filters.js';
import type { Query } from '../lib/location.js';
import { explanationOf } from '../lib/text.js';
import { Outcome } from '../parts.js';
import { Countdown } from './countdown.js';
import { CONNECTIONS, RequestCell, type Row } from './connection-cells.js';
import { Rows } from './rows.js';

export const OpenView = ({ query, services }: { query: Query; services: string[] }): VNode => (
  <>
    <h1 class="unseen">Open now</h1>
    <FilterBar query={query}>
      <WaitChoice query={query} />
      <Choice name="role" query={query} />
      <ServiceChoice query={query} services={services} />
      <TextFilter name="port" label="Port" example="any" query={query} />
      <TextFilter name="path" label="Path" example="contains…" query={query} />
    </FilterBar>
    <Rows
      listing={CONNECTIONS}
      query={query}
      fixed={{ state: query.state ?? 'open', order: 'longest_wait' }}
      kind="waits"
      headings={['Waiting', 'Request', 'Why it is still open', 'Ends at the latest']}
      empty="No open connection matches."
      cells={cells}
    />
  </>
);

function cells(row: Row): VNode {
  const { waiting } = row;
  const explanation = printable(explanationOf(row));
  return (
    <>
      <span class="cell when">
        <b>{waiting ? formatAge(row, waiting.waitedMs) : '?'}</b>
        <small>{waiting && `on ${whom(waiting.on)}`}</small>
      </span>
      <RequestCell connection={row} />
      <span class="cell why">
        <Outcome connection={row} />
        <small title={explanation}>{explanation}</small>
      </span>
      <span class="cell life">
        {waiting && <Countdown waiting={waiting} observed={row.role === 'observer' || !!row.lowerBounds} />}
      </span>
    </>
  );
}
