import { describe, expect, test } from 'vitest';
import { explainClose, isRoutine } from '../../src/model/causes.js';
import { formatBytes, formatDuration, printable } from '../../src/model/format.js';
import { CLOSE_CAUSES, ROLES, WAITING_STATES } from '../../src/model/terms.js';
import { describeTransport } from '../../src/model/transport.js';
import { explainWait, STATES } from '../../src/model/waiting.js';

const NOTHING_KNOWN = {
  inferred: false,
  facts: {},
  by: 'unknown',
  how: 'none',
  state: null,
  waitedMs: null,
  silenceMs: null,
};

const connection = (ending, rest = {}) => ({
  role: 'server',
  protocol: 'http/1.1',
  client: { address: '10.0.0.7', port: 50_000 },
  server: { address: '10.0.0.1', port: 80 },
  requests: 3,
  lastStatus: null,
  lastIdleMs: null,
  ending: ending && { ...NOTHING_KNOWN, ...ending },
  ...rest,
});

const HOLES = /undefined|null|NaN|\[object| {2}| [.,:]/;

describe('a close sentence', () => {
  test.each(CLOSE_CAUSES)('for %s has no holes, whatever is missing', (cause) => {
    for (const role of ROLES) {
      for (const state of [null, ...WAITING_STATES]) {
        const sentence = explainClose(connection({ cause, state }, { role, requests: 0 }));
        expect(sentence).toMatch(/^[A-Z].*\.$/);
        expect(sentence).not.toMatch(HOLES);
      }
    }
  });

  test.each(CLOSE_CAUSES.filter((cause) => cause !== 'unknown'))(
    'for %s says "probably" just when deduced',
    (cause) => {
      for (const facts of [{}, { setting: 'someLimit', limit: 5000, code: 'ECODE', detail: 'a detail' }]) {
        expect(explainClose(connection({ cause, facts, inferred: true }))).toContain('probably');
        expect(explainClose(connection({ cause, facts }))).not.toContain('probably');
      }
    },
  );
});

test('an idle timeout names the numbers and the setting', () => {
  const facts = { setting: 'keepAliveTimeout', limit: 5000 };
  const ending = {
    cause: 'keep_alive_timeout',
    by: 'server',
    how: 'fin',
    state: 'idle_keep_alive',
    waitedMs: 5003,
    facts,
  };
  expect(explainClose(connection(ending))).toBe(
    'The server closed it after 5.0 s idle following request 3: keepAliveTimeout is 5 s.',
  );
});

test('an ordinary close is trouble where a request crossed it', () => {
  const crossed = connection({ cause: 'keep_alive_timeout', facts: { requestCrossed: true } });
  expect([isRoutine(connection({ cause: 'keep_alive_timeout' })), isRoutine(crossed)]).toEqual([true, false]);
  expect(explainClose(crossed)).toContain('crossed the close and got no answer');
});

test.each(WAITING_STATES)('the sentence for %s says on whom, how long, and which timer', (state) => {
  for (const role of ROLES) {
    const wait = { state, on: STATES[state].on(role, 'client'), since: 0, exchange: null, deadline: null };
    const sentence = explainWait(
      connection(null, { role, server: { address: 'api', port: 80 } }),
      wait,
      undefined,
      40_000,
    );
    expect(sentence).toMatch(/^Waiting on (the \w+|either end) for 40 s: .+\. No timer (will|is known to) end this\.$/);
    expect(sentence).not.toMatch(HOLES);
  }
});

test('a stalled body says how much has come, and when its timer is due', () => {
  const deadline = { timer: 'connectionTimeout', timeoutMs: 60_000, at: 60_000 };
  const wait = { state: 'reading_body', on: 'client', since: 0, exchange: 1, deadline };
  const exchange = { method: 'POST', path: '/up', requestBytes: 2, requestLength: 200 };
  expect(explainWait(connection(null), wait, exchange, 40_000)).toBe(
    'Waiting on the client for 40 s: 2 of 200 body bytes have come. At the latest, connectionTimeout (60 s) ends this in 20 s.',
  );
  expect(explainWait(connection(null), wait, exchange, 62_000)).toContain('was due 2.0 s ago');
});

test('durations and sizes change unit without a gap', () => {
  expect([0.421, 0.999, 9.96, 999.6, 9960, 119_400, 185_000, 7_800_000].map(formatDuration)).toEqual([
    '0.42 ms',
    '1.0 ms',
    '10 ms',
    '1.0 s',
    '10 s',
    '119 s',
    '3 min 5 s',
    '2 h 10 min',
  ]);
  expect([1, 8192, 65_536, 1.5 * 2 ** 20].map(formatBytes)).toEqual(['1 byte', '8,192 bytes', '64 KB', '1.5 MB']);
});

test('what a terminal would obey is shown as escapes', () => {
  expect(printable('/é\x1b[2J\r\x9b\u202e')).toBe('/é\\x1b[2J\\x0d\\x9b\\u{202e}');
});

test.each([
  [
    { cause: 'tls_handshake_failed', facts: { setting: 'handshakeTimeout', limit: 700 } },
    {},
    'failed: handshakeTimeout is 700 ms.',
  ],
  [{ cause: 'expectation_refused', facts: { status: 200 } }, { lastStatus: 200 }, 'no "100 Continue" was sent.'],
  [{ cause: 'expectation_refused', facts: { status: 401 } }, { lastStatus: 401 }, 'was 401 while the body'],
  [
    { cause: 'server_closed', inferred: true, state: 'awaiting_response', facts: { requestCrossed: true } },
    {},
    'A request probably crossed',
  ],
])('a close sentence says what is known and no more: %j', (ending, rest, words) => {
  expect(explainClose(connection(ending, rest))).toContain(words);
});

test('the time that Node adds to keepAliveTimeout is accounted for, and a late timer is not taken for it', () => {
  const closed = (setting: string, silenceMs: number, more = {}) =>
    explainClose(connection({ cause: 'keep_alive_timeout', silenceMs, facts: { setting, limit: 5000, ...more } }));
  expect(closed('server.keepAliveTimeout', 6002)).toContain('is 5 s, and Node adds 1 s as its keepAliveTimeoutBuffer.');
  expect(closed('server.keepAliveTimeout', 8000)).toContain('Node adds a margin');
  expect(closed('server.keepAliveTimeout', 5002)).not.toContain('Node adds');
  expect(closed('keepAliveTimeout', 6002)).not.toContain('Node adds');
  expect(closed('server.keepAliveTimeout', 6002, { stall: { at: 0, ms: 2000, kind: 'blocked' } })).not.toContain(
    'Node adds',
  );

  const deadline = { timer: 'server.keepAliveTimeout', timeoutMs: 5000, at: 6000 };
  const wait = { state: 'idle_keep_alive', on: 'client', since: 0, exchange: null, deadline };
  expect(explainWait(connection(null), wait, undefined, 0)).toMatch(/Node adds 1 s .* in 6.0 s/);
});

test.each([
  ['node', '10.0.0.7', true],
  ['tap', '10.0.0.7', true],
  ['node', '127.0.0.1', false],
  ['capture', '10.0.0.7', false],
])('blocked writes that %s saw at %s may be the network: %s', (source, address, doubts) => {
  const where = { source, client: { address, port: 50_000 }, server: { address, port: 80 } };
  const wait = { state: 'write_blocked', on: 'client', since: 0, exchange: null, deadline: null };
  const sentences = [
    explainClose(connection({ cause: 'write_timeout' }, where)),
    explainWait(connection(null, where), wait, undefined, 1000),
  ];
  expect(sentences.map((each) => each.includes('A network that has stopped'))).toEqual([doubts, doubts]);
});

test.each(['client', 'server'])("a reset in the %s's name is sure only in its own record", (by) => {
  for (const role of ROLES) {
    const sentence = explainClose(connection({ cause: `${by}_aborted`, by, how: 'rst' }, { role }));
    expect(sentence.includes('or something on the way')).toBe(role !== by);
  }
});

test('only an open socket is said to hold its process', () => {
  expect([false, true].flatMap((closed) => describeTransport({ holdsProcess: true }, closed))).toEqual([
    'holds the process',
    'held the process while open',
  ]);
});
