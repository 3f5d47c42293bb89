// A live, paged list that holds still under the reader's hand.
import type { ComponentChildren, TargetedKeyboardEvent, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { capitalize, formatCount } from '../../../src/model/format.js';
import { FILTERS } from '../filters.js';
import { pick, type Params } from '../lib/href.js';
import { pushParams, type Query } from '../lib/location.js';
import { clockTime } from '../lib/text.js';
import { Progress } from '../parts.js';
import type { Listed } from './search.js';
import { usePage, type Listing } from './use-page.js';

interface Props<Row extends Listed> {
  listing: Listing<Row>;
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

export function Rows<Row extends Listed>({ listing, query, fixed, kind, headings, empty, cells }: Props<Row>): VNode {
  const page = usePage(listing, { ...pick(query, [...FILTERS, 'after']), ...fixed });
  const searchedTo = page.data?.searchedTo;
  const [focused, setFocused] = useState(false);
  const pointedAt = useRef(-Infinity);
  const held = focused || performance.now() - pointedAt.current < POINTER_HOLD_MS;
  const { rows, waiting } = useSteadyRows(page.url, page.data?.rows, held);

  const isGone = (row: Row): boolean => !page.data?.rows.includes(row);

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
            aria-label={capitalize(listing.name)}
            onKeyDown={moveFocus}
            onPointerMove={() => (pointedAt.current = performance.now())}
            onPointerLeave={() => (pointedAt.current = -Infinity)}
            onFocusIn={() => setFocused(true)}
            onFocusOut={() => setFocused(false)}
          >
            {rows.map((row) => (
              <li key={row.key}>
                <a
                  class={isGone(row) ? 'row gone' : 'row'}
                  title={isGone(row) ? 'No longer on this page' : undefined}
                  href={listing.hrefOf(row)}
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
                {formatCount(rows.length, listing.noun)}
                {(query.after || page.data.next) && ' on this page'}
              </span>
              {query.after && <button onClick={() => turnPage(undefined)}>First page</button>}
              {page.data.next && <button onClick={() => turnPage(rows.at(-1)!.key)}>Next page</button>}
            </footer>
          )}
        </section>
      )}
    </>
  );
}

/** While held, rows keep their places and only their contents change. `waiting` counts the new ones kept back. */
function useSteadyRows<Row extends Listed>(
  key: string,
  fresh: Row[] = [],
  held: boolean,
): { rows: Row[]; waiting: number } {
  const shown = useRef({ key, rows: fresh });
  const before = shown.current.key === key ? shown.current.rows : [];
  const unseen = new Map(fresh.map((row) => [row.key, row]));
  const rows = held && before.length > 0 ? before.map((row) => unseen.get(row.key) ?? row) : fresh;
  for (const row of rows) unseen.delete(row.key);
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
