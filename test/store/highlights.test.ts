import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { skewMs } from '../../src/model/chain.js';
import { Http2Trace } from '../../src/recorder/trace/http2-trace.js';
import { runCli } from '../support/cli.js';
import { startRecording, type Recording } from '../support/recording.js';
import { recordChain } from '../support/scenes.js';
import { scripted } from '../support/scripted.js';
import { ask } from '../support/traces.js';

const START = Date.now() - 600_000;
let recording: Recording;
let chain: ReturnType<typeof recordChain>;

beforeAll(async () => {
  recording = await startRecording();
  chain = recordChain(recording.recorder, START);
});
afterAll(() => recording.stop());

const connect = (info = {}, at = START) => scripted(recording.recorder, at, info);

async function highlights({ id }: { id: string }, request?: number) {
  await recording.recorder.link.flush();
  return recording.query((store) => store.highlights(id, request))!;
}

async function show({ id }: { id: string }) {
  await recording.recorder.link.flush();
  return (await runCli(['show', id, '--db', recording.db])).stdout;
}

describe('the focus', () => {
  test('is the request asked for, or one that hangs, or the newest that failed', async () => {
    const failing = (at?: number) => connect({}, at).request({ status: 500 }).request({ status: 503 }).request();
    const found = await Promise.all([
      highlights(failing(), 3),
      highlights(failing().stall()),
      // Its wait has yet to begin, however slow the machine.
      highlights(failing(Date.now() + 600_000).stall()),
      highlights(failing(), 4),
      highlights(connect().request()),
    ]);
    expect(found.map(({ focus }) => focus?.number)).toEqual([3, 4, 2, undefined, undefined]);
    expect(found[0].failed).toEqual([1, 2]);
  });

  test('is followed down the chain, with both ends of each socket on one axis', async () => {
    const hops = (await highlights(chain.front)).chain;
    const told = hops.map(({ depth, near, far }) => [
      depth,
      ...[near, far].map((end) => end && `${end.connection.id} ${end.exchange.offsets.start} ${end.exchange.outcome}`),
    ]);
    const { front, orders, stock } = chain;
    expect(told).toEqual([
      [0, `${front.id} 60 answered`, null],
      [1, `${orders.client.id} 61 answered`, `${orders.server.id} 62 answered`],
      [2, `${stock.client.id} 63 unanswered`, `${stock.server.id} 64 unanswered`],
    ]);
  });

  test('that hangs is told without the waits that only pass another on', async () => {
    const ends = { client: { address: '10.0.2.1', port: 19_999 }, server: { address: '10.0.2.2', port: 9000 } };
    const [front, client, server] = [connect(), connect({ ...ends, role: 'client' }), connect(ends).stall('/stock')];
    client.trace.parse({ method: 'GET', target: '/stock', version: '1.1', causedBy: ask(front.trace) });
    client.trace.wait({ state: 'awaiting_response' });
    const { focus, chain: hops } = await highlights(front);
    expect(hops[1]!.far!.connection.id).toBe(server.id);
    expect(focus!.explanation.match(/aiting on the \w+/g)).toEqual(Array(2).fill('aiting on the application'));
  });

  test('keeps the failed and the slowest of a wide fan, and counts the rest', async () => {
    const pool = connect({ role: 'client' });
    function fanOut(causedBy) {
      for (let call = 1; call <= 80; call++) {
        pool.request({ path: `/${call}`, status: call === 1 ? 500 : 200, handlerMs: call, causedBy });
      }
    }
    const [front, ...made] = (await highlights(connect().request({ meanwhile: fanOut }), 1)).chain;
    expect(made.map(({ near }) => near.exchange.path)).toEqual(['/1', '/76', '/77', '/78', '/79', '/80']);
    expect(front!.omitted).toBe(74);
  });
});

test("another host's record is moved only where its clock puts it outside its other end's", () => {
  const client = { startedAt: 100, committedAt: 120 };
  const server = (startedAt: number, tookMs?: number) => ({
    startedAt,
    committedAt: tookMs ? startedAt + tookMs : null,
  });
  expect([server(101, 10), server(5000, 10), server(0, 10), server(5000)].map((far) => skewMs(client, far))).toEqual([
    0, -4895, 105, -4900,
  ]);
  expect(skewMs(server(5000, 10), client)).toBe(4895);
});

describe.concurrent('show', () => {
  test('draws the chain, a socket to a row', async () => {
    expect(await show(chain.front)).toMatch(
      /GET \/pay +502 .*█\S*\n└ .*\(orders:9000\) +GET \/orders +502 .*━.*█.*\n └ .*\(stock:9000\) +GET \/stock +unanswered .*█.*×/,
    );
  });

  test("tells a client's record in a client's words, with what only the server saw", async () => {
    const text = await show(chain.stock.client);
    expect(text).toMatch(/ open +opened to[^]* request +GET \/stock[^]* close +at the server: /);
    expect(text).not.toMatch(/accept|parse/);
  });

  test('stays short with thousands of streams, and names the failed and the slow', async () => {
    const connection = connect();
    const http2 = new Http2Trace(connection.trace, 'server');
    for (let number = 1; number <= 2000; number++) {
      const stream = http2.open({ streamId: 2 * number - 1, method: 'GET', target: '/', ended: true });
      connection.pass(number === 1500 ? 700 : 1);
      if (number % 400 === 0 && number < 1000) stream.reset('server', 7);
      stream.respond(200);
      stream.responseEnd();
    }
    const text = await show(connection.hangUp());
    expect(text).toMatch(/› 800 +1599 +GET \/ +refused .*×\n +REFUSED_STREAM from the server/);
    expect(text).toMatch(/failed +#400, #800\nslowest +#1500 \(700 ms\)/);
    expect(text.split('\n').length).toBeLessThan(60);
  });
});
