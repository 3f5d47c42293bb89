// Every label's values come from a fixed list in the model, never from the wire.
import { ValueType, type Meter } from '@opentelemetry/api';
import { hasFailed, isLost } from '../lifecycle/index.js';
import { CAUSES, isRoutine } from '../model/causes.js';
import { isRaw } from '../model/protocols.js';
import type { ConnectionRecord, ExchangeRecord } from '../model/records.js';
import type { SinkHost } from '../model/sink.js';
import {
  CLOSE_CAUSES,
  OUTCOMES,
  ROLES,
  type CloseCause,
  type Outcome,
  type Role,
  type WaitingState,
} from '../model/terms.js';

/** Just above the usual idle timeouts (5, 20, 60, 75 s), so that each falls inside one bucket. */
const DURATION_BUCKETS = [0.01, 0.1, 0.5, 1, 2.5, 4, 7, 15, 25, 45, 70, 90, 150, 330, 900, 3600];
const REQUEST_BUCKETS = [0, 1, 2, 5, 10, 25, 50, 100, 250, 1000, 10_000];

export interface Instruments {
  exchangeFinished(connection: ConnectionRecord, exchange: ExchangeRecord): void;
  connectionFinished(connection: ConnectionRecord): void;
}

/** A counter by role, by a word from a fixed list, and by a yes or no. */
interface Tally<Word extends string> {
  name: string;
  description: string;
  unit: string;
  labels: [word: string, flag: string];
  words: readonly Word[];
  /** The flags that a word can have. */
  flags(word: Word): boolean[];
}

const REQUESTS: Tally<Outcome> = {
  name: 'conntrace.requests',
  description: 'Finished requests, by what became of them.',
  unit: '{request}',
  labels: ['conntrace.outcome', 'conntrace.failed'],
  words: OUTCOMES.filter((outcome) => outcome !== 'pending'),
  flags: (outcome) => (isLost(outcome) ? [true] : [false, true]),
};

const CLOSES: Tally<CloseCause> = {
  name: 'conntrace.connection.closes',
  description: 'Closed connections, by cause.',
  unit: '{connection}',
  labels: ['conntrace.close.cause', 'conntrace.close.routine'],
  words: CLOSE_CAUSES,
  flags: (cause) => (CAUSES[cause].routine ? [false, true] : [false]),
};

export function createInstruments(meter: Meter, host: SinkHost): Instruments {
  const countRequest = countFromZero(meter, REQUESTS);
  const countClose = countFromZero(meter, CLOSES);
  observeOpenConnections(meter, host);
  meter
    .createObservableCounter('conntrace.dropped', {
      description: 'Records and spans that were dropped rather than hold up traffic.',
      valueType: ValueType.INT,
    })
    .addCallback((result) => {
      for (const [kind, count] of Object.entries(host.drops())) result.observe(count, { 'conntrace.kind': kind });
    });

  const duration = meter.createHistogram('conntrace.connection.duration', {
    description: 'How long closed connections were open.',
    unit: 's',
    advice: { explicitBucketBoundaries: DURATION_BUCKETS },
  });
  const requests = meter.createHistogram('conntrace.connection.requests', {
    description: 'How many requests closed connections carried.',
    unit: '{request}',
    valueType: ValueType.INT,
    advice: { explicitBucketBoundaries: REQUEST_BUCKETS },
  });

  return {
    exchangeFinished({ role }, exchange) {
      if (exchange.outcome !== 'pending') countRequest(role, exchange.outcome, hasFailed(exchange));
    },
    connectionFinished(connection) {
      const { role, ending, openedAt, closedAt } = connection;
      if (closedAt === null) return;
      const cause = ending?.cause ?? 'unknown';
      countClose(role, cause, isRoutine(connection));
      duration.record(Math.max(0, closedAt - openedAt) / 1000, {
        'conntrace.role': role,
        'conntrace.close.cause': cause,
        'conntrace.close.by': ending?.by ?? 'unknown',
      });
      if (!isRaw(connection)) requests.record(connection.requests, { 'conntrace.role': role });
    },
  };
}

/**
 * Every series exists from the start: Prometheus sees no increase in one whose first value is 1, as a rare event's
 * would be.
 */
function countFromZero<Word extends string>(
  meter: Meter,
  tally: Tally<Word>,
): (role: Role, word: Word, flag: boolean) => void {
  const { name, description, unit, labels, words } = tally;
  const counts = new Map(ROLES.map((role) => [role, new Map(words.map((word) => [word, { yes: 0, no: 0 }]))]));
  meter.createObservableCounter(name, { description, unit, valueType: ValueType.INT }).addCallback((result) => {
    for (const [role, byWord] of counts) {
      for (const [word, { yes, no }] of byWord) {
        for (const flag of tally.flags(word)) {
          result.observe(flag ? yes : no, { 'conntrace.role': role, [labels[0]]: word, [labels[1]]: flag });
        }
      }
    }
  });
  return (role, word, flag) => {
    const count = counts.get(role)!.get(word)!;
    if (flag) count.yes++;
    else count.no++;
  };
}

function observeOpenConnections(meter: Meter, host: SinkHost): void {
  // Kept between readings, so that a state that has emptied reads 0 and not its last value.
  const counts = new Map<Role, Map<WaitingState | 'unknown', number>>();
  meter
    .createObservableUpDownCounter('conntrace.connection.open', {
      description: 'Open connections, by what they are waiting for.',
      unit: '{connection}',
      valueType: ValueType.INT,
    })
    .addCallback((result) => {
      for (const { role, wait } of host.openConnections()) {
        const states = counts.get(role) ?? new Map<WaitingState | 'unknown', number>();
        const state = wait?.state ?? 'unknown';
        counts.set(role, states.set(state, (states.get(state) ?? 0) + 1));
      }
      for (const [role, states] of counts) {
        for (const [state, count] of states) {
          result.observe(count, { 'conntrace.role': role, 'conntrace.waiting.state': state });
          states.set(state, 0);
        }
      }
    });
}
