// Closed connections with all their parts, each field over its whole range.
import fc from 'fast-check';
import { outcomeOf } from '../../../src/lifecycle/index.js';
import {
  CLOSE_CAUSES,
  CLOSE_MANNERS,
  CLOSERS,
  ROLES,
  SOURCES,
  WAITED_ON,
  WAITING_STATES,
} from '../../../src/model/terms.js';
import { STALL_KINDS } from '../../../src/model/stall.js';
import { connectionRecord, exchangeRecord, T0 } from '../records.js';

const maybe = fc.option;
const among = (values) => fc.constantFrom(...values);
const some = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });
const all = (fields) => fc.record(fields, { noNullPrototype: true });
const text = fc.oneof(fc.string({ unit: 'grapheme', maxLength: 8 }), among(['"\\', '{"resourceSpans"', '\n', '']));
const ms = fc.nat(4_000_000_000).map((ticks) => ticks / 4096);
const time = ms.map((offset) => T0 + offset);
const hex = (length: number) => fc.string({ unit: among('123456789abcdef'), minLength: length, maxLength: length });
const endpoint = all({ address: maybe(among(['10.0.0.7', '::1', '/run/app.sock'])), port: maybe(fc.nat(65_535)) });
const status = maybe(among([101, 200, 404, 502]));

const given = (fields, ...requiredKeys) => fc.record(fields, { requiredKeys, noNullPrototype: true });

const stall = given(
  {
    at: time,
    ms,
    kind: among(STALL_KINDS),
    queuedMs: ms,
    startUp: fc.boolean(),
    request: all({ name: text, ms, inferred: fc.boolean() }),
    overdue: all({ timer: text, timeoutMs: ms, at: time }),
  },
  'at',
  'ms',
  'kind',
);

const exit = given(
  {
    at: time,
    code: fc.nat(255),
    called: fc.boolean(),
    callSite: text,
    error: given({ name: text, code: text, rejection: fc.boolean() }, 'name', 'rejection'),
    heard: all({ signal: text, at: time }),
    killedBy: text,
  },
  'at',
);

const side = among(['client', 'server']);
const goaway = fc.record(
  { by: side, code: text, lastStream: fc.nat(), debug: text, refused: fc.nat() },
  { requiredKeys: ['by', 'code'], noNullPrototype: true },
);
const http2End = some({ maxConcurrentStreams: fc.nat(), pings: fc.nat(), pingEveryMs: ms, goaway });

const setBy = among(['node', 'default', 'hint', 'program', 'library:@acme/sdk']);

const facts = some({
  setBy,
  timerFired: given(
    { setting: text, limit: ms, setBy, at: time, heard: fc.boolean() },
    'setting',
    'limit',
    'at',
    'heard',
  ),
  stall,
  exit,
  reset: all({ by: side, code: text }),
  goaway,
  grpcStatus: fc.nat(17),
  setting: text,
  limit: fc.integer(),
  code: text,
  detail: text,
  unreadBytes: fc.nat(),
  requestCrossed: fc.boolean(),
  mismatch: all({ side: among(['client', 'server']), declared: fc.nat(), actual: fc.nat() }),
  sent: fc.boolean(),
  tookMs: ms,
});

const exchange = all({
  streamId: maybe(fc.nat()),
  method: maybe(among(['GET', 'POST', 'PURGE', '_OTHER'])),
  path: maybe(
    fc
      .tuple(among(['/', '/a?', '/a?b=', 'http://shop/', 'http://shop?', '*', '']), text)
      .map((parts) => parts.join('').replaceAll('@', '')),
  ),
  route: maybe(text),
  version: maybe(among(['2', '1.1', '1.0', '0.9'])),
  grpc: fc.boolean(),
  status,
  startedAt: time,
  parsedAt: maybe(time),
  bodyEndedAt: maybe(time),
  committedAt: maybe(time),
  endedAt: maybe(time),
  refusal: maybe(among(CLOSE_CAUSES)),
  abortedAt: fc.oneof(fc.constant(null), time),
  outcome: among(['cut', 'refused', 'cancelled', 'unanswered']),
  wait: maybe(
    all({
      state: among(WAITING_STATES),
      on: among(WAITED_ON),
      since: time,
      exchange: maybe(fc.nat(9)),
      deadline: maybe(given({ timer: text, timeoutMs: ms, at: time, setBy }, 'timer', 'timeoutMs', 'at')),
    }),
  ),
  facts: maybe(facts),
  requestBytes: fc.nat(3),
  responseBytes: fc.maxSafeNat(),
  requestLength: maybe(fc.nat(3)),
  responseLength: maybe(fc.nat()),
  causedBy: maybe(all({ connection: fc.constant('0123abcd-9'), exchange: fc.nat() })),
  callSite: maybe(text),
  trace: maybe(all({ relation: among(['parent', 'adopted']), traceId: hex(32), spanId: hex(16) })),
  nested: fc.boolean(),
  incomplete: fc.boolean(),
  queuedMs: maybe(fc.integer({ min: 1, max: 60_000 })),
}).map((fields) => ({ ...fields, calledAt: fields.queuedMs && fields.startedAt - fields.queuedMs - 2 }));

const connection = all({
  source: among(SOURCES.filter((source) => source !== 'capture' && source !== 'kernel')),
  role: among(ROLES),
  protocol: among(['http/1.1', 'http/2', 'ajp/1.3', 'tcp']),
  client: endpoint,
  server: endpoint,
  tls: maybe(
    some({
      version: text,
      resumed: fc.boolean(),
      handshakeMs: ms,
      clientCertificate: all({ subject: text, issuer: text, authorized: fc.boolean() }),
    }),
  ),
  websocket: maybe(
    fc.record(
      {
        closedBy: among(['client', 'server']),
        client: some({ pings: fc.nat(), unansweredPingMs: ms, lost: fc.boolean() }),
        server: some({ lastPongMs: ms, closeMs: ms, closeCode: fc.nat(65_535) }),
      },
      { requiredKeys: ['client', 'server'], noNullPrototype: true },
    ),
  ),
  http2: maybe(some({ client: http2End, server: http2End, queued: fc.nat(), partial: fc.boolean() })),
  transport: maybe(
    some({
      host: text,
      lookupMs: ms,
      ownLookup: fc.boolean(),
      attempts: fc.array(given({ address: text, tookMs: ms, code: text, limit: ms, setBy }, 'address', 'tookMs'), {
        maxLength: 2,
      }),
      connectMs: ms,
      roundTripMs: ms,
    }),
  ),
  callSite: maybe(text),
  openedAt: time,
  bytesToServer: fc.maxSafeNat(),
  bytesToClient: fc.nat(),
  lastStatus: status,
  lastIdleMs: maybe(ms),
  maxIdleMs: maybe(ms),
  gaps: fc.nat(1),
  ending: all({
    cause: among(CLOSE_CAUSES),
    inferred: fc.boolean(),
    facts,
    by: among(CLOSERS),
    how: among(CLOSE_MANNERS),
    shutAt: maybe(time),
    state: maybe(among(WAITING_STATES)),
    waitedMs: ms,
    silenceMs: maybe(ms),
  }),
  closedAt: time,
});

const settings = some({
  keepAliveTimeout: fc.integer(),
  name: text,
  on: fc.boolean(),
  codes: fc.array(fc.nat(), { maxLength: 2 }),
  none: fc.constant(null),
});

const story = all({
  connection,
  exchanges: fc.array(exchange, { maxLength: 3 }),
  events: fc.array(all({ type: among(['connect', 'continue', 'error', 'stall']), at: time, facts }), { maxLength: 3 }),
  listener: all({
    source: among(SOURCES),
    protocol: text,
    endpoint,
    settings,
    closingSince: maybe(time),
    closedAt: maybe(time),
  }),
  pool: all({
    kind: text,
    origin: text,
    settings,
    active: fc.nat(),
    idle: fc.nat(),
    queued: fc.nat(),
    queuedSince: maybe(time),
    peakQueued: fc.nat(),
  }),
});

function assemble(parts, index: number) {
  const number = index + 1;
  const own = { id: `0123abcd-${number}`, requests: parts.exchanges.length, listener: number, pool: number };
  const role = parts.connection.source === 'tap' ? 'observer' : parts.connection.role;
  const record = connectionRecord({ ...parts.connection, ...own, role });
  const exchanges = parts.exchanges.map((fields, at: number) => {
    const made = exchangeRecord({ ...fields, number: at + 1, decidedAt: fields.endedAt && T0 + 2e6 });
    return { ...made, outcome: outcomeOf(record, made) };
  });
  return {
    connection: record,
    exchanges,
    events: parts.events
      .map((event, at: number) => ({
        ...event,
        at: event.at + at,
        exchange: at > 0 && at <= exchanges.length ? at : null,
      }))
      .sort((a, b) => a.at - b.at),
    listener: { ...parts.listener, number },
    pool: { ...parts.pool, number },
  };
}

export const stories = (length: number) =>
  fc.array(story, { minLength: length, maxLength: length }).map((drawn) => drawn.map(assemble));
