// A live, paged list of connections that holds still under the reader's hand.
import type { ComponentChildren, TargetedKeyboardEvent, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { ConnectionPage } from '../../../src/model/api.js';
import { formatCount, printable } from '../../../src/model/format.js';
import type { Connection } from '../../../src/model/views.js';
import { FILTERS } from '../filters.js';
import { connectionHref, pick, type Params } from '../lib/href.js';

import { pushParams, type Query } from '../lib/location.js';
import { clockTime, requestLine, route } from '../lib/text.js';
import { Progress, StatusCode } from '../parts.js';
import { usePage } from './use-page.js';

export type Row = ConnectionPage['connections'][number];

interface Props {
  query: Query;
  /** What this view adds to the reader's filters. */
  fixed?: Params;
  kind: string;
  headings: string[];
  empty: string;
  cells: (row: Row) => ComponentChildren;
}

const POINTER_HOLD_MS = 2000;
const STEPS: Record<string, number> = { ArrowDown: 1, j: 1, ArrowUp: -1, k: -1 };

export function Rows({ query, fixed, kind, headings, empty, cells }: Props): VNode {
  const page = usePage({ ...pick(query, [...FILTERS, 'after']), ...fixed });
  const searchedTo = page.data?.searchedTo;
  const [focused, setFocused] = useState(false);
  const pointedAt = useRef(-Infinity);
  const held = focused || performance.now() - pointedAt.current < POINTER_HOLD_MS;
  const { rows, waiting } = useSteadyRows(page.url, page.data?.connections, held);

  const isGone = (row: Row): boolean => !page.data?.connections.includes(row);

  function turnPage(after: string | undefined): void {
    pushParams({ after });
    scrollTo(0, 0);
  }

  return (
    <>
      <Progress of={page} />
      {page.data && (
        <section class={`panel rows ${kind}`}>
          <div class="row headings" aria-hidden="true">
            {headings.map((heading) => (
              <span>{heading}</span>
            ))}
          </div>
          <span class="held" role="status">
            {(waiting > 0 || rows.some(isGone)) &&
              `Order held while you choose${waiting > 0 ? `: ${waiting} new` : ''}`}
          </span>
          <ol
            aria-label="Connections"
            onKeyDown={moveFocus}
            onPointerMove={() => (pointedAt.current = performance.now())}
            onPointerLeave={() => (pointedAt.current = -Infinity)}
            onFocusIn={() => setFocused(true)}
            onFocusOut={() => setFocused(false)}
          >
            {rows.map((row) => (
              <li key={row.id}>
                <a
                  class={isGone(row) ? 'row gone' : 'row'}
                  title={isGone(row) ? 'No longer on this page' : undefined}
                  href={connectionHref(row.id)}
                >
                  {cells(row)}
                </a>
              </li>
            ))}
          </ol>
          {searchedTo && <p class="quiet">Searching… back to {clockTime(searchedTo)} so far.</p>}
          {!searchedTo && rows.length === 0 && <p class="quiet">{empty}</p>}
          {!searchedTo && (rows.length > 0 || query.after) && (
            <footer>
              <span class="muted">
                {formatCount(rows.length, 'connection')}
                {(query.after || page.data.next) && ' on this page'}
              </span>
              {query.after && <button onClick={() => turnPage(undefined)}>First page</button>}
              {page.data.next && <button onClick={() => turnPage(rows.at(-1)!.id)}>Next page</button>}
            </footer>
          )}
        </section>
      )}
    </>
  );
}

/** While held, rows keep their places and only their contents change. `waiting` counts the new ones kept back. */
function useSteadyRows(key: string, fresh: Row[] = [], held: boolean): { rows: Row[]; waiting: number } {
  const shown = useRef({ key, rows: fresh });
  const before = shown.current.key === key ? shown.current.rows : [];
  const unseen = new Map(fresh.map((row) => [row.id, row]));
  const rows = held && before.length > 0 ? before.map((row) => unseen.get(row.id) ?? row) : fresh;
  for (const row of rows) unseen.delete(row.id);
  shown.current = { key, rows };
  return { rows, waiting: unseen.size };
}

function moveFocus(event: TargetedKeyboardEvent<HTMLOListElement>): void {
  const links = [...event.currentTarget.querySelectorAll('a')];
  const index = links.indexOf(event.target as HTMLAnchorElement);
  if (event.key === 'Escape') links[index]?.blur();
  const step = STEPS[event.key];
  if (step === undefined || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  links[index + step]?.focus();
}

/** The last request, over who talks to whom. */
export function RequestCell({ connection }: { connection: Connection }): VNode {
  const { lastRequest, requests, service, role, protocol } = connection;
  const unread = connection.lowerBounds ? 'requests not known' : protocol === 'tls' && 'TLS, not decoded';
  const nothing = requests > 0 ? 'requests not kept' : unread || 'no request';
  return (
    <span class="cell request">
      <span class="line">
        {lastRequest ? <code class="clip">{requestLine(lastRequest)}</code> : <span class="muted">{nothing}</span>}
        <StatusCode status={lastRequest?.status ?? null} />
      </span>
      <small class="clip">
        {printable(service)}
        {role === 'client' && ', outgoing'} · {route(connection)}
      </small>
    </span>
  );
}
