import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { densityOf } from '../../dashboard/src/timeline/density.js';
import { lanesOf, type Lane } from '../../dashboard/src/timeline/lanes.js';
import { logOf, logWindow } from '../../dashboard/src/timeline/log.js';
import {
  covers,
  failuresOf,
  merge,
  neighbour,
  nextFrom,
  nextStraggler,
  windowStart,
} from '../../dashboard/src/timeline/pages.js';
import { extentOf } from '../../dashboard/src/timeline/span.js';
import { Http2Trace } from '../../src/recorder/trace/http2-trace.js';
import { startRecording, type Recording } from '../support/recording.js';
import { recordChain } from '../support/scenes.js';
import { scripted } from '../support/scripted.js';
import { ask } from '../support/traces.js';

const START = Date.now() - 600_000;
let recording: Recording;
beforeAll(async () => void (recording = await startRecording({ ignorePath: '^/ignored' })));
afterAll(() => recording.stop());

const connect = (info = {}) => scripted(recording.recorder, START, info);

async function read({ id }: { id: string }, options = {}) {
  await recording.recorder.link.flush();
  return recording.query((store) => store.joinedTimeline(id, options))!;
}

const describeLane = ({ key, segments }: Lane) =>
  [key, ...segments.map(({ phase, fromMs, toMs, open }) => `${phase} ${fromMs}-${open ? '' : toMs}`)].join(', ');
const drawn = async (connection: { id: string }) => lanesOf(await read(connection)).map(describeLane);

function streams(role = 'server') {
  const connection = connect({ role });
  const http2 = new Http2Trace(connection.trace, role);
  let streamId = -1;
  const stream = (target = '/') => http2.open({ streamId: (streamId += 2), method: 'GET', target, ended: true });
  return { connection, http2, stream };
}

function answer(stream) {
  stream.respond(200);
  stream.responseEnd();
}

describe('rows', () => {
  test('an exchange is split into head, body, handler, write and idle, with the six events', async () => {
    const connection = connect().pass(1).request({ bodyMs: 3 }).timeOut();
    expect(await drawn(connection)).toEqual([
      'start, idle 0-1',
      '1, head 1-1.25, body 1.25-4.25, handler 4.25-5.5, write 5.5-6, idle 6-5006',
      'end',
    ]);
    const events = lanesOf(await read(connection)).map((lane) => lane.events.map(({ type }) => type));
    expect(events).toEqual([['accept'], ['parse', 'commit', 'endRequest', 'keepAlive'], ['close']]);
  });

  test('the time after a refused keep-alive is not idle', async () => {
    const connection = connect().request({ refusal: 'http09' }).pass(3).shut('http09');
    expect((await drawn(connection))[1]).toMatch(/write 1.5-2, closing 2-5$/);
  });

  test('what an open connection waits in has no end', async () => {
    expect(await drawn(connect())).toEqual(['start, idle 0-', 'end']);
    expect((await drawn(connect().request()))[1]).toMatch(/idle 2-$/);
    expect((await drawn(connect().stall()))[1]).toBe('1, head 0-0, handler 0-');

    const uploading = connect().stall();
    uploading.trace.wait({ state: 'reading_body' });
    expect((await drawn(uploading))[1]).toBe('1, head 0-0, body 0-');

    const slowHead = connect().request().pass(8);
    slowHead.trace.wait({ state: 'reading_head' });
    expect((await drawn(slowHead)).slice(1)).toEqual([
      expect.stringMatching(/idle 2-(10|9\.99)/),
      expect.stringMatching(/^end, head (10|9\.99)[\d.]*-$/),
    ]);
  });

  test('a head that timed out and was answered is drawn once', async () => {
    const connection = connect();
    const { trace } = connection;
    trace.wait({ state: 'reading_head' });
    connection.pass(1500);
    trace.blame('header_timeout');
    const exchange = trace.parse({ method: 'GET', target: '/', version: '1.1', startedAt: START });
    exchange.commit(408);
    exchange.endRequest();
    exchange.keepAlive('header_timeout');
    expect(await drawn(connection.shut('header_timeout'))).toEqual([
      'start',
      expect.stringMatching(/^1, head 0-1500,/),
      'end',
    ]);
  });

  test('a body that comes after the answer is drawn after it', async () => {
    const connection = connect();
    const exchange = ask(connection.trace);
    connection.pass(1);
    exchange.commit(413);
    exchange.endRequest();
    connection.pass(4);
    exchange.bodyEnd();
    exchange.keepAlive();
    expect((await drawn(connection.hangUp()))[1]).toBe('1, head 0-0, handler 0-1, write 1-1, body 1-5');
  });

  test('requests that were not kept get a row, and their time is not called idle', async () => {
    const connection = connect().request().request({ path: '/ignored' }).request({ path: '/ignored' }).request();
    expect(await drawn(connection.hangUp())).toEqual([
      'start',
      expect.stringMatching(/^1, .* unknown 2-6$/),
      '2-3',
      expect.stringMatching(/^4, /),
      'end',
    ]);
  });

  test('an exchange whose end was dropped is not drawn as still running', async () => {
    const timeline = await read(connect().request().pass(50).request().hangUp());
    const [first] = timeline.exchanges;
    Object.assign(first!, { incomplete: true, keepAlive: null });
    Object.assign(first!.offsets, { commit: null, endRequest: null });
    expect(describeLane(lanesOf(timeline)[1]!)).toBe('1, head 0-0.25, unknown 0.25-0.25');
  });

  test('an upstream request lies under its cause, on the same axis', async () => {
    const upstream = scripted(recording.recorder, START - 100, { role: 'client' });
    const front = connect().request({
      handlerMs: 9,
      meanwhile: (causedBy) => upstream.pass(103).request({ causedBy }),
    });
    expect((await drawn(front))[2]).toBe(`1:${upstream.id}:1, head 3-3.25, handler 3.25-4.5, write 4.5-5`);
  });
});

test('a caller is drawn once for a run of requests that were made for it', async () => {
  const pool = connect({ role: 'client' });
  const meanwhile = (causedBy) => void pool.request({ causedBy }).request({ causedBy });
  const { id } = connect().request({ meanwhile }).request({ meanwhile });
  expect(lanesOf(await read(pool)).map(({ key }) => key)).toEqual([
    'start',
    '1',
    `1:${id}:1`,
    '2',
    '3',
    `3:${id}:2`,
    '4',
    'end',
  ]);
});

describe('pages', () => {
  test('merged, they equal the whole', async () => {
    const connection = connect();
    for (let count = 0; count < 25; count++) connection.pass(1).request();
    let held = await read(connection.hangUp(), { from: 1, limit: 7 });
    while (held.moreExchanges.after) {
      const from = nextFrom(held);
      held = merge(held, await read(connection, { from, limit: 7 }));
    }
    expect(held).toEqual(await read(connection));
  });

  test('a live tail is read again, so an exchange that ends later is mended', async () => {
    const connection = connect().request().pass(1);
    const slow = ask(connection.trace);
    for (let count = 0; count < 30; count++) connection.request();
    const held = await read(connection);
    slow.commit(200);
    slow.endRequest();
    slow.keepAlive();
    const from = nextFrom(held);
    expect(from).toBe(2);
    expect(merge(held, await read(connection.hangUp(), { from }))).toEqual(await read(connection));
  });

  test('the newest 10,000 are shown, and a request that is asked for is on the first page', () => {
    expect([windowStart(10_000), windowStart(10_001)]).toEqual([1, 2]);
    expect([1000, 1001, 49_000].map((anchor) => windowStart(50_000, anchor))).toEqual([1, 501, 48_500]);
  });

  test('a stream that outlasts a thousand later ones is mended when it ends', async () => {
    const { connection, stream } = streams();
    const old = stream('/old');
    for (let count = 0; count < 1000; count++) answer(stream());
    const held = await read(connection);
    expect(nextStraggler(held)).toBe(1);
    answer(old);
    const mended = merge(held, await read(connection, { from: 1, limit: 200 }));
    expect(mended.exchanges.map(({ outcome }) => outcome)).toEqual(Array(1001).fill('answered'));
    expect([nextStraggler(mended), mended.moreExchanges.after]).toEqual([undefined, false]);

    const page = await read(connection, { from: 500, limit: 10 });
    expect([499, 500, 509, 510].map((number) => covers(page, number))).toEqual([false, true, true, false]);
    const lines = logWindow(held.events, 600);
    expect([lines.length, lines.some(({ exchange }) => exchange === 600)]).toEqual([200, true]);
  });

  test('failures are stepped through in a circle, held or not', async () => {
    const failures = failuresOf(await read(connect().request().request({ status: 500 })), [2, 9000]);
    expect([undefined, 2, 9000].map((from) => neighbour(failures, from, 1))).toEqual([2, 9000, 2]);
    expect([undefined, 2, 9000].map((from) => neighbour(failures, from, -1))).toEqual([9000, 9000, 2]);
  });
});

describe('streams', () => {
  const holdsIn = ({ holds }: Lane) =>
    holds.map(({ kind, fromMs, toMs, open }) => `${kind} ${fromMs}-${open ? '' : toMs}`);

  test('each ends by itself, and pings and a GOAWAY have rows among them', async () => {
    const { connection, http2, stream } = streams();
    const [first, reset] = [stream(), stream()];
    connection.pass(5);
    reset.reset('server', 2);
    for (let count = 0; count < 3; count++) http2.ping('client');
    connection.pass(5);
    stream();
    connection.pass(10);
    answer(first);
    http2.goaway('server', 0, 3, Buffer.alloc(0));
    connection.pass(30);
    expect(await drawn(connection.shut('server_goaway'))).toEqual([
      'start',
      '1, head 0-0, handler 0-20, write 20-20',
      '2, head 0-0, handler 0-5',
      'ping-5',
      '3, head 10-10, handler 10-20',
      'goaway-server-20',
      'end, idle 20-50',
    ]);
  });

  test("a wait behind the server's limit is not the server's time, while it lasts or after", async () => {
    const { connection, http2, stream } = streams('client');
    http2.settings('server', { maxConcurrentStreams: 1 });
    const [first] = [stream(), stream(), stream()];
    connection.pass(300);
    answer(first);
    expect((await drawn(connection)).slice(2, 4)).toEqual(['2, head 0-0, queue 0-300, handler 300-', '3, queue 0-']);
    expect(recording.query((store) => store.highlights(connection.id, 2))!.focus!.spent).toMatchObject({ slotMs: 300 });
  });

  test('a shut window lies over its stream, whether it opened again or not', async () => {
    const { connection, stream } = streams();
    const [opened, shut] = [stream(), stream()];
    for (const each of [opened, shut]) each.respond(200);
    connection.pass(10);
    for (const each of [opened, shut]) each.windowShut('server');
    connection.pass(2000);
    opened.responseEnd();
    expect(
      lanesOf(await read(connection))
        .slice(1, 3)
        .map(holdsIn),
    ).toEqual([['window 10-2010'], [expect.stringMatching(/^window (10|9\.99|10\.0)[\d.]*-$/)]]);
  });

  test("TCP's episodes have rows, and lie over the requests that they held up", async () => {
    const episodes = [
      { kind: 'retransmission', side: 'server', atMs: 1, ms: 200, count: 2 },
      { kind: 'keep_alive', side: 'client', atMs: 400, ms: 50, count: 2 },
    ];
    const connection = connect().request({ handlerMs: 300 }).pass(99).request({ handlerMs: 100 });
    connection.trace.update({ transport: { tcp: { episodes } } });
    const lanes = lanesOf(await read(connection.hangUp()));
    expect(lanes.map((lane) => [lane.kind, ...holdsIn(lane)].join())).toEqual([
      'start',
      'exchange,network 1-201',
      'signal,network 1-201',
      'exchange',
      'signal',
      'end',
    ]);
  });
});

test('bytes that never got through hold their request up past the last retransmission', async () => {
  const episodes = [{ kind: 'retransmission', side: 'server', atMs: 10, ms: 600, count: 3 }];
  const heldUntil = async (stuck) => {
    const connection = connect().stall().pass(1000);
    connection.trace.update({ transport: { tcp: { episodes, server: { stuck } } } });
    return lanesOf(await read(connection.hangUp()))[1]!.holds[0]!.toMs;
  };
  const stuck = [{ ms: 995 }, { ms: 995, recovered: true }, { ms: 100 }].map((each) => ({ bytes: 1448, ...each }));
  expect(await Promise.all(stuck.map(heldUntil))).toEqual([1000, 610, 610]);
});

test('an outgoing request is drawn from when it was made, and logged in a client’s words', async () => {
  const connection = connect({ role: 'client' });
  connection.pass(7).trace.update({ transport: { host: 'stock', lookupMs: 4, connectMs: 3 } });
  const exchange = connection.trace.parse({ method: 'GET', target: '/', version: '1.1', earlyMs: 57, queuedMs: 50 });
  connection.pass(3);
  exchange.commit(200);
  const timeline = await read(connection);
  expect(describeLane(lanesOf(timeline)[1]!)).toBe(
    '1, queue -50-0, lookup 0-4, connect 4-7, head 7-7, handler 7-10, write 10-',
  );
  expect(logOf(timeline)).toMatch(/ open [^]* request +GET[^]* response +200/);
});

test('the request that the page opens at is unfolded, with a row for each socket', async () => {
  const { front } = recordChain(recording.recorder, START);
  const timeline = await read(front);
  const { chain } = recording.query((store) => store.highlights(front.id))!;
  const joined = (lanes: Lane[]) =>
    lanes.flatMap((lane) =>
      lane.kind === 'joined' ? [[lane.carrier.depth, lane.exchange.path, lane.role, lane.far?.role]] : [],
    );
  expect(joined(lanesOf(timeline))).toEqual([[1, '/orders', 'client', undefined]]);
  expect(joined(lanesOf(timeline, chain))).toEqual([
    [1, '/orders', 'client', 'server'],
    [2, '/stock', 'client', 'server'],
  ]);
});

test('the minimap shows when requests ran, and which failed', async () => {
  const lanes = lanesOf(await read(connect().request().request().pass(94).request({ status: 502 }).hangUp()));
  expect(densityOf(lanes, extentOf(lanes), 10)).toEqual([
    { index: 0, height: 1, failed: false },
    { index: 9, height: 0.5, failed: true },
  ]);
});

test('the log leads with the sentence, and holds no control character from the wire', async () => {
  const log = logOf(await read(connect().request({ path: '/a\x1b[2J' }).timeOut())).split('\n');
  expect(log[0]).toMatch(/^The server closed it after 5.0 s idle/);
  expect(log[5]).toBe('   0.250 ms #1 parse       GET /a\\x1b[2J');
});
