// Every label's values come from a fixed list in the model, never from the wire.
import { ValueType, type Meter } from '@opentelemetry/api';
import type { ConnectionRecord } from '../model/records.js';
import type { SinkHost } from '../model/sink.js';
import type { Role, WaitingState } from '../model/terms.js';

/** Just above the usual idle timeouts (5, 20, 60, 75 s), so that each falls inside one bucket. */
const DURATION_BUCKETS = [0.01, 0.1, 0.5, 1, 2.5, 4, 7, 15, 25, 45, 70, 90, 150, 330, 900, 3600];
const REQUEST_BUCKETS = [0, 1, 2, 5, 10, 25, 50, 100, 250, 1000, 10_000];

/** Makes the instruments, and returns the function to call for each connection that has finished. */
export function createInstruments(meter: Meter, host: SinkHost): (connection: ConnectionRecord) => void {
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

  return (connection) => {
    const { role, ending, openedAt, closedAt } = connection;
    if (closedAt === null) return;
    duration.record(Math.max(0, closedAt - openedAt) / 1000, {
      'conntrace.role': role,
      'conntrace.close.cause': ending?.cause ?? 'unknown',
      'conntrace.close.by': ending?.by ?? 'unknown',
    });
    requests.record(connection.requests, { 'conntrace.role': role });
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
