import { once } from 'node:events';
import http2 from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { block, data, END, frame, goaway, grant, ping, PREFACE, reset, u32 } from '../../http2/frames.js';
import { answerOn, frameClient, requestFrame } from '../../support/http2-client.js';
import { doNothing } from '../harness.js';
import { POST, useHttp2 } from './harness.js';

const { listen, connect } = useHttp2();
const CANCEL = http2.constants.NGHTTP2_CANCEL;
const WINDOW = 4;
const ids = (count: number, first = 1) => Array.from({ length: count }, (_, at) => first + 2 * at);
const closeOf = (emitter: NodeJS.EventEmitter) => new Promise((resolve) => emitter.once('close', resolve));

describe.concurrent('a handler that fails costs its own stream', () => {
  test('a throw gives 500 before the commit and a reset after it, and the doctor has both', async () => {
    const { ask, requests, errors, findings } = await connect();
    expect(await ask('/throw-before')).toMatchObject({ status: 500, reset: 'NO_ERROR' });
    expect((await ask('/throw-after')).reset).toBe('INTERNAL_ERROR');
    expect([(await ask('/status/500')).status, (await ask()).text, errors.length]).toEqual([500, 'ok', 2]);
    const [before, after, chosen] = await requests(4);
    expect(before!.explanation).toMatch(/The handler failed at \S+routes.ts:\d+ \(it threw an Error\)/);
    expect(after).toMatchObject({
      outcome: 'cut',
      explanation: expect.stringMatching(/INTERNAL_ERROR at \S+: the handler failed/),
    });
    expect(chosen!.explanation).toContain('The application chose that status');
    const atItsLine = { failedRequests: 1, fix: expect.stringMatching(/^Start at \S+routes.ts/) };
    expect(findings()).toMatchObject([atItsLine, atItsLine]);
  });

  test.for([
    ['res.destroy()', (_req, res) => res.destroy()],
    ['req.destroy()', (req) => req.destroy()],
    ['socket.destroy()', (req) => req.socket.destroy()],
    ['socket.end()', (req) => req.socket.end()],
    ['socket.write()', (req) => req.socket.write('HTTP/1.1 200 OK\r\n\r\n')],
  ] as const)('%s resets it, and names the line', async ([, act]) => {
    const { begin, requests } = await connect({}, doNothing);
    const [doomed, other] = [await begin('/', POST), await begin()];
    act(doomed.req, doomed.res);
    other.res.end('ok');
    const answers = await Promise.all([answerOn(doomed.stream), answerOn(other.stream), closeOf(doomed.res)]);
    expect(answers).toMatchObject([{ reset: 'INTERNAL_ERROR' }, { text: 'ok' }, undefined]);
    expect((await requests(2))[0]!.explanation).toMatch(/reset stream 1 with INTERNAL_ERROR at \S+failures.test.ts/);
  });

  test('a refusal that has been written outlives the destroy that follows it', async () => {
    const { port } = await listen({}, (req, res) => res.writeHead(413).end('no') && req.destroy());
    const client = await frameClient(port, [requestFrame(1, '/', POST)]);
    await client.hears('RST 1 NO_ERROR');
    expect(client.frames()).toContain('DATA 1 END');
  });

  test('a short body never ends, a long one is cut to length, and a status that Node refuses becomes 500', async () => {
    const { ask, requests } = await connect({}, (req, res) =>
      res.writeHead(req.url === '/odd' ? 999 : 200, { 'Content-Length': 3 }).end(req.url!.slice(1)),
    );
    expect((await ask('/ab')).reset).toBe('INTERNAL_ERROR');
    expect([(await ask('/abcd')).text, (await ask('/odd')).status]).toEqual(['abc', 500]);
    expect((await requests(3)).map(({ outcome }) => outcome)).toEqual(['cut', 'answered', 'answered']);
  });
});

describe.concurrent('a client that leaves', () => {
  test.for([CANCEL, 0])(
    'by a reset with code %i is seen to, and its half of a body does not pass for whole',
    async (code) => {
      const { port, handed, requests, findings } = await listen({}, doNothing);
      const client = await frameClient(port, [requestFrame(1, '/', POST), data(1, 5)]);
      const [req, res] = await handed();
      const closes = Promise.all([closeOf(res), closeOf(req.socket)]);
      client.write(reset(1, code));
      await expect(buffer(req)).rejects.toMatchObject({ code: 'ECONNRESET' });
      await closes;
      expect([await requests(), findings()]).toMatchObject([[{ outcome: 'cancelled' }], []]);
    },
  );

  test.for([
    ['end', 'fin'],
    ['resetAndDestroy', 'rst'],
  ] as const)('by %s takes its streams along', async ([leave, how]) => {
    const { port, handed, closed } = await listen({}, doNothing);
    const client = await frameClient(port, [requestFrame(1)]);
    const [, res] = await handed();
    await client.hears('SETTINGS 0 END');
    client.socket[leave]();
    await closeOf(res);
    expect(await closed()).toMatchObject({
      close: { cause: 'client_aborted', by: 'client', how, facts: { openStreams: 1 } },
      // Whether it left by choice goes by how long it had waited.
      exchanges: [{ status: null, offsets: { endRequest: null } }],
    });
  });

  test('with a GOAWAY for an error is named', async () => {
    const { port, closed } = await listen();
    (await frameClient(port, [goaway(0, 1, 'why')])).socket.end();
    expect((await closed()).close).toMatchObject({
      cause: 'goaway_error',
      facts: { goaway: { by: 'client', debug: 'why' } },
    });
  });
});

describe.concurrent('timers', () => {
  test('keepAliveTimeout ends an idle connection with a GOAWAY, and what crosses that is refused', async () => {
    const { port, closed } = await listen({ keepAliveTimeout: 50 });
    const client = await frameClient(port, [requestFrame(1)]);
    await client.ended;
    client.socket.end(requestFrame(3));
    expect(client.frames().at(-1)).toBe('GOAWAY 1 NO_ERROR');
    expect(await closed()).toMatchObject({
      close: { cause: 'keep_alive_timeout', by: 'server', facts: { setting: 'keepAliveTimeout', limit: 50 } },
      exchanges: [{ outcome: 'answered' }, { outcome: 'refused' }],
    });
  });

  test('it does not run while a stream is open, and a ping starts it again', async ({ expect }) => {
    const { begin, waiting, session } = await connect({}, doNothing);
    const { res } = await begin();
    expect((await waiting('in_handler')).waiting!.deadline).toBeNull();
    res.end();
    const due = async () => (await waiting('idle_keep_alive')).waiting!.deadline!;
    const before = await due();
    session.ping(doNothing);
    await expect.poll(async () => (await due()).at > before.at).toBe(true);
    expect(before.timer).toBe('keepAliveTimeout');
  });

  test('connectionTimeout ends a head that never does', async () => {
    const { port, closed } = await listen({ connectionTimeout: 300, keepAliveTimeout: -1 });
    await frameClient(port, [frame(1, 0, 1, block({ ':method': 'GET' }))]);
    expect((await closed()).close).toMatchObject({ cause: 'header_timeout', facts: { setting: 'connectionTimeout' } });
  });

  test('a stalled upload gets 408, and is told to stop', async () => {
    const { port, requests } = await listen({ disableUploadTimeout: false, connectionUploadTimeout: 50 });
    await (await frameClient(port, [requestFrame(1, '/count', POST), data(1, 5)])).hears('RST 1 NO_ERROR');
    expect(await requests()).toMatchObject([{ status: 408 }]);
  });

  test('a window that stays shut is waited on, and then costs its stream', async () => {
    const { port, requests } = await listen({ connectionTimeout: 300, keepAliveTimeout: -1 });
    const client = await frameClient(port, [requestFrame(1, '/bytes/100')], { [WINDOW]: 10 });
    await client.hears('RST 1 ENHANCE_YOUR_CALM');
    expect(client.frames()).not.toContain('DATA 1 END');
    const [request] = await requests();
    expect(request!.explanation).toMatch(/10 bytes of 100 bytes.*connectionTimeout of 300/);
    client.write(requestFrame(3));
    await client.hears('DATA 3 END');
  });

  test('so does the window that all share, for a stream that got no turn before it shut again', async () => {
    const { port } = await listen({ connectionTimeout: 300, keepAliveTimeout: -1 });
    const large = ids(3).map((id) => requestFrame(id, '/bytes/200000'));
    const client = await frameClient(port, large, { [WINDOW]: 2 ** 20 });
    await client.hears('HEADERS 5');
    client.write(grant(0, 1));
    for (const id of ids(3)) await client.hears(`RST ${id} ENHANCE_YOUR_CALM`);
  });

  test('a socket that is not read costs the connection', async () => {
    const { port, closed } = await listen({ connectionTimeout: 300 }, (_req, res) => res.end(Buffer.alloc(50_000_000)));
    const client = await frameClient(port, [grant(0, 2 ** 30), requestFrame(1)], { [WINDOW]: 2 ** 30 });
    client.socket.pause();
    expect(await closed()).toMatchObject({
      close: { cause: 'write_timeout', how: 'rst' },
      exchanges: [{ outcome: 'cut' }],
    });
  });

  test("asyncTimeout and a handler's own timeout are each stream's own", async () => {
    const { ask, requests } = await connect({ asyncTimeout: 400 }, (req, res) => {
      if (req.url === '/begun') res.write('a');
      if (req.url === '/heard') res.setTimeout(1, () => res.end('late'));
      if (req.url === '/unheard') req.setTimeout(1);
    });
    expect(await Promise.all(['/', '/begun', '/heard', '/unheard'].map((path) => ask(path)))).toMatchObject([
      { status: 500 },
      { status: 200, reset: 'INTERNAL_ERROR' },
      { text: 'late' },
      { reset: 'INTERNAL_ERROR' },
    ]);
    expect((await requests(4)).map(({ explanation }) => /asyncTimeout|socket.timeout/.exec(explanation)?.[0])).toEqual([
      'asyncTimeout',
      'asyncTimeout',
      undefined,
      'socket.timeout',
    ]);
  });
});

test('each stream says what it waits for', async () => {
  const { port, recording, waiting } = await listen({}, (req, res) => {
    if (req.url === '/reading') req.resume();
    if (req.url === '/streaming') res.write('a');
    if (req.url === '/shut') res.end('x'.repeat(20));
  });
  const paths = ['/handler', '/streaming', '/shut', '/reading', '/unread'];
  const opening = paths.map((path, at) => requestFrame(1 + 2 * at, path, at < 3 ? {} : POST));
  const client = await frameClient(port, opening, { [WINDOW]: 10 });
  const { id } = await waiting('in_handler');
  let sent = 0;
  const waits = () => {
    // The last stream's body is sent for as long as the server makes room for it.
    const room = 65_535 + client.granted(9);
    for (let size; (size = Math.min(16_384, room - sent)) > 0; sent += size) client.write(data(9, size));
    return recording
      .show(id)
      .exchanges.map(({ waiting: wait }) => `${wait?.state} ${wait?.on} ${wait?.deadline?.timer ?? '-'}`);
  };
  await expect
    .poll(waits)
    .toEqual([
      'in_handler application -',
      'streaming application -',
      'window_shut client connectionTimeout',
      'reading_body client connectionTimeout',
      'window_shut application -',
    ]);
});

describe.concurrent('limits', () => {
  test('on a head are those of HTTP/1, and leave the connection open', async () => {
    const { ask, port } = await connect({ maxHttpHeaderSize: 200, maxHeaderCount: 3 });
    const room = 200 - `GET / HTTP/1.1\r\nhost: 127.0.0.1:${port}\r\nx: \r\n\r\n`.length;
    const statusOf = async (...args: Parameters<typeof ask>) => (await ask(...args)).status;
    expect([await statusOf('/', { x: 'x'.repeat(room) }), await statusOf('/', { x: 'x'.repeat(room + 1) })]).toEqual([
      200, 431,
    ]);
    expect([await statusOf('/', { a: 1, cookie: ['b', 'c'] }), await statusOf('/', { a: 1, b: 1, c: 1 })]).toEqual([
      200, 431,
    ]);
    expect([await statusOf('/'.repeat(200)), await statusOf('/', { expect: 'x' }), await statusOf('/é')]).toEqual([
      414, 417, 400,
    ]);
    expect(await statusOf('/', { ':authority': 'a', host: 'b' })).toBe(400);
  });

  test('the doctor names the header that was too large, and passes over a 431 that a handler chose', async () => {
    const { ask, requests, findings } = await connect();
    await ask('/status/431');
    await requests();
    expect(findings()).toEqual([]);
    await Promise.all([ask('/', { cookie: 'x'.repeat(9000) }), ask()]);
    await requests(3);
    expect(findings()).toMatchObject([
      { rule: 'header_too_large', fix: 'Shrink the cookie header, or raise maxHttpHeaderSize.' },
    ]);
  });

  test('what node:http2 refuses by itself is recorded too', async () => {
    const { port, requests } = await listen({ maxConcurrentStreams: 2 }, (req) => req.resume());
    const client = await frameClient(port, [
      requestFrame(1, '/malformed', { connection: 'close' }),
      requestFrame(3, '/short', { ...POST, 'content-length': 9 }),
      data(3, 5, END),
    ]);
    await client.hears('RST 3 PROTOCOL_ERROR');
    client.write(...ids(3, 5).map((id) => requestFrame(id, `/${id}`)));
    await client.hears('RST 9 REFUSED_STREAM');
    expect((await requests(3)).map(({ path, outcome }) => `${path} ${outcome}`).toSorted()).toEqual([
      '/9 refused',
      '/malformed unanswered',
      '/short unanswered',
    ]);
  });

  test('an unread body is discarded up to maxSwallowSize, and past that the client is told to stop', async () => {
    const { port } = await listen({ maxSwallowSize: 10 });
    const post = (id: number, length: number) => requestFrame(id, '/', { ...POST, 'content-length': length });
    const client = await frameClient(port, [post(1, 10), post(3, 11)]);
    await client.hears('RST 3 NO_ERROR');
    client.write(data(1, 10, END), ping());
    await client.hears('PING 0 END');
    expect(
      client
        .frames()
        .filter((each) => /^(RST|DATA)/.test(each))
        .toSorted(),
    ).toEqual(['DATA 1 END', 'DATA 3 END', 'RST 3 NO_ERROR']);
  });

  test('a body that is discarded to its end is not taken for aborted', async () => {
    const { port, handed } = await listen();
    const client = await frameClient(port, [requestFrame(1, '/', POST)]);
    const [req] = await handed();
    await client.hears('DATA 1 END');
    client.write(data(1, 10, END));
    await closeOf(req);
    expect([req.complete, req.aborted]).toEqual([true, false]);
  });

  test('handlers that outlast their streams are bounded too', async () => {
    const { ask } = await connect({ maxConcurrentStreams: 1 }, (_req, res) => res.flushHeaders());
    const answers = await Promise.all(Array.from({ length: 103 }, () => ask('/', { ':method': 'HEAD' })));
    expect(answers.slice(-2).map((each) => each.reset)).toEqual(['NO_ERROR', 'REFUSED_STREAM']);
  });

  test('a few streams that are reset at once run no handler, and too many end the connection', async () => {
    const paths: unknown[] = [];
    const { port, closed } = await listen({}, (req, res) => res.end(String(paths.push(req.url))));
    const resets = (count: number, first: number) =>
      ids(count, first).flatMap((id) => [requestFrame(id), reset(id, CANCEL)]);
    const client = await frameClient(port, [...resets(50, 1), requestFrame(101, '/kept')]);
    await client.hears('DATA 101 END');
    client.write(...resets(850, 103));
    await client.hears('GOAWAY 101 ENHANCE_YOUR_CALM too_many_resets');
    client.socket.end();
    expect([(await closed()).close, paths]).toMatchObject([{ cause: 'goaway_error', by: 'server' }, ['/kept']]);
  });

  test.for([
    ['a frame that breaks the protocol', [PREFACE, frame(4, 0, 0), frame(8, 0, 0, u32(0))], 'goaway_error'],
    ['a preface that goes wrong', [PREFACE.subarray(0, 20), Buffer.from('nonsense')], 'invalid_request'],
  ] as const)('%s ends the connection', async ([, frames, cause]) => {
    const { send, closed } = await listen();
    await send(Buffer.concat(frames).toString('latin1'));
    expect((await closed()).close).toMatchObject({ cause, by: 'server', routine: false });
  });
});

describe.concurrent('close()', () => {
  test('sends an idle connection away at once', async () => {
    const { ask, server, session, goaways, closed } = await connect();
    await ask();
    await Promise.all([once(server.close(), 'close'), closeOf(session)]);
    expect([goaways, (await closed()).close]).toMatchObject([
      ['NO_ERROR 1'],
      { cause: 'server_shutdown', routine: true },
    ]);
  });

  test('serves what crosses its notice, refuses what follows its last word, and waits for the rest', async () => {
    const { port, server, handed, closed } = await listen({}, doNothing);
    const client = await frameClient(port, [requestFrame(1)]);
    const [, first] = await handed();
    await client.hears('SETTINGS 0 END');
    server.close();
    client.write(requestFrame(3));
    const [, second] = await handed();
    await client.hears('GOAWAY 3 NO_ERROR');
    client.write(requestFrame(5), ping());
    await client.hears('PING 0 END');
    for (const res of [first, second]) res.end('ok');
    await client.ended;
    client.socket.end();
    expect(client.frames().filter((each) => each.startsWith('GOAWAY'))).toEqual([
      `GOAWAY ${2 ** 31 - 1} NO_ERROR`,
      'GOAWAY 3 NO_ERROR',
    ]);
    expect(await closed()).toMatchObject({
      close: { cause: 'server_shutdown' },
      exchanges: [{ outcome: 'answered' }, { outcome: 'answered' }, { outcome: 'refused' }],
    });
  });

  test("lets Node's client have a long response", async ({ expect }) => {
    const { begin, server, closed, findings, session, waiting } = await connect({ drainTimeout: '1h' }, doNothing);
    const { stream, res } = await begin();
    await once(session, server.close() && 'goaway');
    await expect
      .poll(async () => (await waiting('in_handler')).waiting)
      .toMatchObject({ deadline: { timer: 'drainTimeout' }, blocksShutdown: true });
    res.end(Buffer.alloc(300_000));
    expect((await answerOn(stream)).bytes).toHaveLength(300_000);
    expect([(await closed()).close, findings()]).toMatchObject([{ cause: 'server_shutdown', routine: true }, []]);
  });

  test('cuts what outlasts drainTimeout', async () => {
    const { begin, server, closed } = await connect({ drainTimeout: 50 }, doNothing);
    const { res } = await begin();
    await Promise.all([once(server.close(), 'close'), closeOf(res)]);
    expect(await closed()).toMatchObject({
      close: { cause: 'server_shutdown', facts: { setting: 'drainTimeout', openStreams: 1 } },
      exchanges: [{ outcome: 'unanswered' }],
    });
  });
});

test('a paused server answers 503 and sends its client away, and holds a new one', async () => {
  const { ask, server, closed, port, waiting } = await connect();
  server.pause();
  expect([(await ask()).status, (await closed()).close!.cause]).toEqual([503, 'server_paused']);
  const client = await frameClient(port, [requestFrame(1)]);
  await expect.poll(async () => (await waiting('awaiting_first_byte', client)).protocol).toBe('http/2');
  server.resume();
  await client.hears('DATA 1 END');
});
