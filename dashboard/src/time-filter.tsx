import type { VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { formatTime } from '../../src/model/format.js';
import { Select, setFilter } from './filters.js';
import type { Query } from './lib/location.js';

const BETWEEN = 'between';
const SPANS = [
  ['1m', 'last minute'],
  ['5m', 'last 5 minutes'],
  ['15m', 'last 15 minutes'],
  ['1h', 'last hour'],
  ['6h', 'last 6 hours'],
  ['1d', 'last day'],
  [BETWEEN, 'between…'],
] as const;

const isMoment = (text = ''): boolean => /^\d{4}-.*Z$/.test(text) && !Number.isNaN(Date.parse(text));

/** A span that ends now, or two moments in the reader's zone. */
export function TimeFilter({ query }: { query: Query }): VNode {
  const end = query.closedBefore ? 'closedBefore' : 'until';
  const between = isMoment(query.since) || !!query[end];

  function choose(since: string): void {
    const now = Date.now();
    const span = since === BETWEEN ? { since: formatTime(now - 3_600_000), until: formatTime(now) } : { since };
    setFilter({ until: undefined, closedBefore: undefined, ...span });
  }

  return (
    <>
      <Select label="Time" options={SPANS} value={between ? BETWEEN : (query.since ?? '')} onChoose={choose} />
      {between && <Moment name="since" label="From" query={query} />}
      {between && <Moment name={end} label={end === 'until' ? 'To' : 'Closed before'} query={query} />}
    </>
  );
}

function Moment({ name, label, query }: { name: string; label: string; query: Query }): VNode {
  const input = useRef<HTMLInputElement>(null);
  const value = query[name];
  useLayoutEffect(() => {
    const date = new Date(isMoment(value) ? value! : NaN);
    const localMs = date.getTime() - date.getTimezoneOffset() * 60_000;
    // Setting it while it is being typed in would move the caret.
    if (document.activeElement !== input.current) input.current!.valueAsNumber = Math.floor(localMs / 1000) * 1000;
  }, [value]);

  function commit(): void {
    const time = Date.parse(input.current!.value);
    if (!Number.isNaN(time)) setFilter({ [name]: formatTime(time) });
  }

  return (
    <label class="field set">
      <span>{label}</span>
      <input ref={input} type="datetime-local" step={1} onChange={commit} />
    </label>
  );
}
