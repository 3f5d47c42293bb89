import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { TLS } from '../../support/tls.js';
import { eventually, site } from './harness.js';
import { useScenes } from './scenes.js';

const env = { TLS: JSON.stringify(TLS), NODE_NO_WARNINGS: '1', CONNTRACE_PROPAGATE: '1' };
const at = (name: string) => site('http2.mjs', name);

const { played, records, shows, bothShow, finds, findings, seesTheSameUntraced } = useScenes('http2.mjs', env);

test('a program sees the same as it does untraced', seesTheSameUntraced);

describe('streams', () => {
  test('are answered in every way that Node offers, and each end has one record', async () => {
    const answered = (streamId, path, status, more = {}) => ({ streamId, path, status, outcome: 'answered', ...more });
    await bothShow('answers', {
      protocol: 'http/2',
      close: { cause: 'client_goaway', routine: true },
      exchanges: [
        answered(1, '/implicit?token=REDACTED', 200, { responseBytes: 2 }),
        answered(3, '/empty', 204),
        answered(5, '/file', 200, {
          responseBytes: readFileSync(new URL('programs/http2.mjs', import.meta.url)).length,
        }),
        answered(7, '/echo', 200, { method: 'POST', requestBytes: 5, responseBytes: 5 }),
        answered(9, '/early', 413),
        answered(11, '/push', 200),
        answered(2, '/pushed', 200),
      ],
    });
    await shows('answers', 'client', { callSite: at('connect'), close: { facts: { callSite: at('close') } } });
    expect(findings('answers')).toEqual([]);
  });

  test('run over TLS beside HTTP/1', () =>
    bothShow(
      'secure',
      { protocol: 'http/2', tls: { alpn: 'h2' }, exchanges: [{ streamId: 1, requestBytes: 2, outcome: 'answered' }] },
      { protocol: 'http/1.1', exchanges: [{ streamId: null, outcome: 'answered' }] },
    ));

  test("have Fastify's route, and the calls that were made for them", async () => {
    await shows('fastify', 'server', { exchanges: [{ route: '/users/:id' }, { route: '/users/:id' }] });
    const [front] = records('fastify', 'server');
    const joins = () =>
      records(played.fastify!.back!, 'client')[0]!.exchanges.map((each) => [each.path, each.causedBy]);
    await eventually(() =>
      expect(Object.fromEntries(joins())).toMatchObject({
        '/profile/1': { connection: front!.id, exchange: 1 },
        '/profile/2': { connection: front!.id, exchange: 2 },
      }),
    );
  });

  test("of undici have their caller's line, and one that it aborts is cancelled", () =>
    shows('undici', 'client', {
      protocol: 'http/2',
      close: { by: 'client' },
      exchanges: [
        { path: '/one', requestBytes: 5, outcome: 'answered', callSite: at('undici') },
        { path: '/hang', outcome: 'cancelled' },
      ],
    }));

  test('name their own span if asked to, whether they waited for the connection or not', async () => {
    const traces = played.propagates!.sent!.map((header) => header.split('-')[1]);
    expect([new Set(traces).size, traces[3]]).toEqual([4, '1'.repeat(32)]);
    const exchanges = traces.map((traceId) => ({ traceId }));
    await shows('propagates', 'server', { exchanges });
    await shows('propagates', 'client', { exchanges: [{ streamId: null, outcome: 'cancelled' }, ...exchanges] });
  });

  test.each([
    ['cancels', 'cancelled', 'client', 'CANCEL'],
    ['fails', 'unanswered', 'server', 'INTERNAL_ERROR'],
    ['refuses', 'refused', 'server', 'REFUSED_STREAM'],
    ['cuts', 'cut', 'server', 'NO_ERROR'],
    ['signal', 'unanswered', 'client', 'CANCEL'],
  ])('in %s one is %s, reset by the %s with %s', (scene, outcome, by, code) =>
    bothShow(scene, { exchanges: [{ outcome, reset: { by, code } }] }),
  );

  test.each([
    [
      'fails',
      `server reset stream 1 with INTERNAL_ERROR at ${at('fail')}, over the error ECONNREFUSED.* Start at ${at('fail')}`,
    ],
    ['cuts', `server reset stream 1 with NO_ERROR at ${at('cut')}`],
    ['short', "client reset stream 1 with PROTOCOL_ERROR: the server's body did not match its Content-Length"],
    ['signal', 'as AbortSignal.timeout ran out'],
    ['streamTimeout', `at ${at('timer')}, as stream.setTimeout of 50 ms ran out`],
    ['bigHead', 'ENHANCE_YOUR_CALM: the head had .*, and its SETTINGS_MAX_HEADER_LIST_SIZE is'],
    ['hugeHead', "was never sent.* Node would not send the request's head"],
    ['closedEarly', 'Its session was closed before it had connected'],
    ['undiciGoaway', "The client gave it up at the server's graceful GOAWAY"],
  ])('in %s the one finding says who failed it, and why', (scene, text) =>
    finds(scene, ['failed_requests', new RegExp(text)]),
  );

  test('that meet an HTTP/1 server are one finding', () => finds('oldServer', ['wrong_protocol', /spoke HTTP\/2/]));

  test('that wait for a connection fail with it', async () => {
    const exchanges = ['/a', '/b'].map((path) => ({ path, outcome: 'refused' }));
    await shows('nobody', 'client', { close: { cause: 'connect_failed' }, exchanges });
  });
});

describe('a session', () => {
  test("that its server closes ends by that server's GOAWAY, at that line", async () => {
    const close = { cause: 'server_goaway', routine: true, explanation: expect.stringContaining(at('drain')) };
    await bothShow('drains', { close, exchanges: [{ outcome: 'answered' }] });
  });

  test('refuses the streams past the last that its GOAWAY names', () =>
    bothShow('lastStream', {
      exchanges: [{ outcome: 'answered' }, { outcome: 'refused', goaway: { by: 'server', lastStream: 1 } }],
    }));

  test('that is destroyed costs its streams, unless their own client did it', async () => {
    await finds('destroys', ['goaway', new RegExp(`at ${at('destroy')}. That cost 1 stream in flight`)]);
    await bothShow('leaves', {
      close: { cause: 'client_aborted', explanation: expect.stringContaining(at('leave')) },
      exchanges: [{ outcome: 'cancelled' }],
    });
  });

  test('that is told to calm down is one finding, though both ends are recorded', async () => {
    await bothShow('calm', { close: { cause: 'goaway_error' } });
    await finds('calm', ['goaway', /ENHANCE_YOUR_CALM "too_many_pings".* sent 1 ping.* cost 1 stream/]);
  });

  test('has the limits that were set, and the pings', async () => {
    const server = { maxConcurrentStreams: 7, initialWindowSize: 100_000 };
    await bothShow('pings', { http2: { client: { pings: 3, pingsAnswered: 3 }, server } });
  });

  test("is closed by its server's timer, which pings do not put off", () =>
    shows('idles', 'server', {
      close: { cause: 'keep_alive_timeout', facts: { setting: 'server.timeout', limit: 300 } },
    }));

  test("that nghttp2 ends by itself is ended by the server's GOAWAY", async () => {
    await shows('badFrame', 'server', { http2: { server: { goaway: { code: 'PROTOCOL_ERROR' } } } });
    await shows('noAlpn', 'server', { close: { cause: 'invalid_request', by: 'server' } });
    await shows('notHttp2', 'server', { close: { cause: 'invalid_request', by: 'server' } });
  });
});

describe('a stream waits', () => {
  const waiting = (state, on?) => ({ waiting: on ? { state, on } : { state } });

  test("in its handler, until the session's timer", () =>
    shows('hangs', 'server', {
      waiting: {
        state: 'in_handler',
        explanation: expect.stringContaining('server.timeout (600 s) ends this in 9 min'),
      },
    }));

  test.each([
    ['unread', 'client', 'server'],
    ['unreadUpload', 'server', 'client'],
  ])('in %s on a window that the %s keeps shut', async (scene, reader, writer) => {
    await shows(scene, reader, waiting('window_shut', 'application'));
    await shows(scene, writer, waiting('window_shut', reader));
    await finds(scene, ['flow_stalled', /is not reading/]);
  });

  test.each([
    ['queues', 2, 1],
    ['burst', 100, 3],
  ])('in %s for one of %i slots', (scene, slots, queued) =>
    shows(scene, 'client', {
      http2: { peakStreams: slots, queued },
      exchanges: [...Array(slots).fill(waiting('awaiting_response')), ...Array(queued).fill(waiting('stream_queued'))],
    }),
  );
});
