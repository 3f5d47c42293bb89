// The filter bar. Each control reads and writes one name in the address, as the API spells it.
import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { formatDuration, printable } from '../../src/model/format.js';
import { CLOSE_CAUSES, OUTCOMES, WAITING_STATES } from '../../src/model/terms.js';
import type { Params } from './lib/href.js';
import { pushParams, type Query } from './lib/location.js';
import { causeLabel, isRoutineCause, stateLabel } from './lib/text.js';

type Option = readonly [value: string, label: string];

export const FILTERS = [
  'cause',
  'by',
  'role',
  'source',
  'state',
  'service',
  'port',
  'path',
  'status',
  'since',
  'until',
  'closedBefore',
  'idleMs',
  'reused',
  'search',
  'find',
  'client',
  'server',
  'route',
  'site',
  'protocol',
  'paired',
];

export const REQUEST_FILTERS = ['failed', 'outcome', 'slowerThan'];
const ALL_FILTERS = [...FILTERS, ...REQUEST_FILTERS];

export const TROUBLE = CLOSE_CAUSES.filter((cause) => !isRoutineCause(cause)).join(',');

const byLabel = (a: Option, b: Option): number => a[1].localeCompare(b[1]);
const same = (values: string[]): Option[] => values.map((value) => [value, printable(value)]);
const WAITS = WAITING_STATES.map((state): Option => [state, stateLabel(state)]);

const CHOICES = {
  cause: {
    label: 'Cause',
    options: [
      [TROUBLE, 'any trouble'],
      ...CLOSE_CAUSES.map((cause): Option => [cause, causeLabel(cause)]).sort(byLabel),
    ],
  },
  by: { label: 'Closed by', options: same(['client', 'server', 'unknown']) },
  role: {
    label: 'Direction',
    options: [
      ['server', 'incoming'],
      ['client', 'outgoing'],
      ['observer', 'only watched'],
    ],
  },
  outcome: { label: 'Outcome', options: same([...OUTCOMES]) },
  state: { label: 'State', options: [...same(['open', 'closed']), ...WAITS] },
} satisfies Record<string, { label: string; options: Option[] }>;

const asDuration = (text: string): string => (Number.isNaN(Number(text)) ? text : formatDuration(Number(text)));

/** Filters that a figure or the search box sets, and that have no control of their own. */
const CHIPS: Record<string, (value: string) => string> = {
  idleMs: (value) => `Closed after idling ${value.split('..').map(asDuration).join(' to ')}`,
  reused: (value) => (value === 'true' ? 'Reused' : 'Not reused'),
  source: (value) => `Source ${value}`,
  search: (value) => `Id ${value}`,
  find: (value) => `Matching ${value}`,
  client: (value) => `From ${value}`,
  server: (value) => `To ${value}`,
  route: (value) => `Route ${value}`,
  site: (value) => `Called at ${value}`,
  protocol: (value) => `Protocol ${value}`,
  paired: (value) => (value === 'true' ? 'Recorded at both ends' : 'Recorded at one end'),
};

/** A new filter starts again from the first page. */
export const setFilter = (change: Params): void => pushParams({ ...change, after: undefined });

export function FilterBar({ query, children }: { query: Query; children: ComponentChildren }): VNode {
  return (
    <div class="filters" role="group" aria-label="Filters">
      {children}
      {Object.entries(CHIPS).map(
        ([name, describe]) =>
          query[name] && (
            <button class="field set" title="Remove this filter" onClick={() => setFilter({ [name]: undefined })}>
              {printable(describe(query[name]))} <span aria-hidden="true">×</span>
            </button>
          ),
      )}
      {ALL_FILTERS.some((name) => query[name]) && (
        <button
          class="plain"
          onClick={() => setFilter(Object.fromEntries(ALL_FILTERS.map((name) => [name, undefined])))}
        >
          Clear
        </button>
      )}
    </div>
  );
}

const bound = (name: string, query: Query): Pick<SelectProps, 'value' | 'onChoose'> => ({
  value: query[name] ?? '',
  onChoose: (value) => setFilter({ [name]: value }),
});

export const Choice = ({ name, query }: { name: keyof typeof CHOICES; query: Query }): VNode => (
  <Select {...CHOICES[name]} {...bound(name, query)} />
);

export const WaitChoice = ({ query }: { query: Query }): VNode => (
  <Select label="State" options={WAITS} {...bound('state', query)} />
);

export const ServiceChoice = ({ query, services }: { query: Query; services: string[] }): VNode => (
  <Select label="Service" options={same(services)} {...bound('service', query)} />
);

export function Toggle({ name, label, query }: { name: string; label: string; query: Query }): VNode {
  const on = query[name] === 'true';
  return (
    <label class={on ? 'field toggle set' : 'field toggle'}>
      <input type="checkbox" checked={on} onChange={() => setFilter({ [name]: on ? undefined : true })} />
      {label}
    </label>
  );
}

interface SelectProps {
  label: string;
  options: readonly Option[];
  value: string;
  onChoose: (value: string) => void;
}

export function Select({ label, options: given, value, onChoose }: SelectProps): VNode {
  const options: Option[] = [['', 'any'], ...given];
  // An address can hold a value that the menu does not offer.
  if (!options.some(([known]) => known === value)) options.push([value, value]);
  return (
    <label class={value ? 'field set' : 'field'}>
      <span>{label}</span>
      <select aria-label={label} value={value} onChange={(event) => onChoose(event.currentTarget.value)}>
        {options.map(([option, text]) => (
          <option value={option}>{text}</option>
        ))}
      </select>
    </label>
  );
}

export function TextFilter(props: { name: string; label: string; example: string; query: Query }): VNode {
  const { name, label, example, query } = props;
  const value = query[name] ?? '';
  const input = useRef<HTMLInputElement>(null);
  // Set only when the address changes, so that a live update does not undo what is being typed.
  useLayoutEffect(() => {
    input.current!.value = value;
  }, [value]);
  return (
    <label class={value ? 'field set' : 'field'}>
      <span>{label}</span>
      <input
        ref={input}
        name={name}
        placeholder={example}
        spellcheck={false}
        onChange={(event) => setFilter({ [name]: event.currentTarget.value.trim() })}
      />
    </label>
  );
}
