import type { VNode } from 'preact';
import { formatDuration, printable } from '../../../src/model/format.js';
import type { Request } from '../../../src/model/views.js';
import { Choice, FilterBar, REQUEST_FILTERS, ServiceChoice, TextFilter, Toggle } from '../filters.js';
import { connectionHref, pick, requestHref } from '../lib/href.js';
import type { Query } from '../lib/location.js';
import { clockTime, requestLine, withLocalTimes } from '../lib/text.js';
import { Glyph, StatusCode, type Tone } from '../parts.js';
import { TimeFilter } from '../time-filter.js';
import { Rows } from './rows.js';
import type { Listed } from './search.js';
import type { Listing } from './use-page.js';

type Row = Request & Listed;

const REQUESTS: Listing<Row> = {
  name: 'requests',
  noun: 'request',
  listed: (row) => ({ key: `${row.connection}:${row.number}`, at: (row as Request).at }),
  hrefOf: ({ connection, number, unseen }) => (unseen ? connectionHref(connection) : requestHref(connection, number)),
};

export const RequestsView = ({ query, services }: { query: Query; services: string[] }): VNode => (
  <>
    <h1 class="unseen">Requests</h1>
    <FilterBar query={query}>
      <Toggle name="failed" label="Failed only" query={query} />
      <Choice name="outcome" query={query} />
      <ServiceChoice query={query} services={services} />
      <Choice name="role" query={query} />
      <TextFilter name="path" label="Path" example="contains…" query={query} />
      <TextFilter name="status" label="Status" example="5xx" query={query} />
      <TextFilter name="slowerThan" label="Slower than" example="2s" query={query} />
      <TimeFilter query={query} />
    </FilterBar>
    <Rows
      listing={REQUESTS}
      query={query}
      fixed={{ ...pick(query, REQUEST_FILTERS), once: true }}
      kind="requests"
      headings={['Began', 'Request', 'Took', 'What became of it']}
      empty={query.failed ? 'No failed request matches.' : 'No request matches.'}
      cells={cells}
    />
  </>
);

/** A request that has been pending for this long deserves a look. */
const LONG_MS = 10_000;

function toneOf({ failed, outcome, durationMs }: Request): Tone {
  if (failed) return 'trouble';
  return outcome !== 'pending' ? 'routine' : durationMs < LONG_MS ? 'open' : 'warning';
}

function between({ service, role, client, clientService, serverName }: Request): string {
  const from = role === 'client' ? service : (clientService ?? client.address ?? 'a client');
  return `${from} → ${serverName}`;
}

function cells(row: Row): VNode {
  const { at, status, durationMs, outcome, failed, grpc } = row;
  const tone = toneOf(row);
  // For a request that is over, the first sentence only repeats its row.
  const explanation = withLocalTimes(
    printable(outcome === 'pending' ? row.explanation : row.explanation.replace(/^.*?\.( |$)/, '')),
  );
  const verdict = failed && outcome === 'answered' ? (grpc?.statusName ?? `answered with ${status}`) : outcome;
  return (
    <>
      <time class="cell when" dateTime={at}>
        {clockTime(at)}
      </time>
      <span class="cell request">
        <span class="line">
          <code class="clip">{row.unseen ? 'request not seen' : requestLine(row)}</code>
          <StatusCode status={status} />
        </span>
        <small class="clip">{printable(between(row))}</small>
      </span>
      <span class="cell took">{formatDuration(durationMs)}</span>
      <span class="cell why">
        <span class={`outcome ${tone}`}>
          <Glyph tone={tone} />
          <b>{verdict}</b>
        </span>
        {explanation && <small title={explanation}>{explanation}</small>}
      </span>
    </>
  );
}
