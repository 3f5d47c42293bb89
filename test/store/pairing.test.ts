// The two records of one socket, written by different recorders, and told as one.
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { diagnose } from '../../src/doctor/diagnose.js';
import { Importer } from '../../src/observe/capture/importer.js';
import { startRecording, tempDb } from '../support/recording.js';
import { scripted } from '../support/scripted.js';

const START = Date.UTC(2020, 0, 1);
const client = { address: '10.0.0.7', port: 40_000 };

async function twoServices() {
  const db = tempDb();
  const [web, api] = [await startRecording({ db, service: 'web' }), await startRecording({ db, service: 'api' })];
  for (const { stop } of [web, api]) onTestFinished(stop);
  return {
    ...web,
    asClient: (at = START) => scripted(web.recorder, at, { role: 'client', source: 'node', client }),
    asServer: (at = START) => scripted(api.recorder, at, { client }),
    flush: () => web.recorder.flush().then(() => api.recorder.flush()),
    peers: () => Object.fromEntries(web.list().map(({ id, peer }) => [id, peer])),
  };
}

function serverLeft({ trace }, how = 'fin', facts = {}) {
  trace.blame('server_closed', facts, 'inferred');
  trace.shut('server', how);
  trace.close();
}

test.each([0, 3000, -9000])(
  'they find each other while open, with clocks %d ms apart, and count once',
  async (skewMs) => {
    const { asClient, asServer, flush, peers, query } = await twoServices();
    const server = asServer(START + skewMs).request();
    await flush();
    const own = asClient().request();
    await flush();
    expect(peers()).toEqual({ [own.id]: server.id, [server.id]: own.id });
    for (const service of [undefined, 'web', 'api']) {
      expect(query((store) => diagnose(store, { service })).checked).toMatchObject({ connections: 1, requests: 1 });
    }
  },
);

test('a pair is undone when a better match is written', async () => {
  const { asClient, asServer, flush, peers } = await twoServices();
  const [stranger, own] = [asServer().request().hangUp(), asClient(START + 2000).request()];
  await flush();
  expect(peers()[own.id]).toBe(stranger.id);
  const server = asServer(START + 2000).request();
  await flush();
  expect(peers()).toEqual({ [stranger.id]: null, [own.id]: server.id, [server.id]: own.id });
});

test('a record whose other end has been removed stands alone', async () => {
  const { asClient, asServer, flush, peers, query, run } = await twoServices();
  const [own, server] = [asClient().request().hangUp(), asServer().request().hangUp()];
  await flush();
  run(`DELETE FROM connections WHERE id = '${own.id}'`);
  expect(peers()).toEqual({ [server.id]: null });
  expect(query((store) => diagnose(store)).checked.connections).toBe(1);
});

test('the end that closed tells the story for both, and corrects a crossing that was only deduced', async () => {
  const { asClient, asServer, flush, show } = await twoServices();
  const own = asClient().request().pass(300).stall().pass(30);
  serverLeft(own, 'fin', { requestCrossed: true });
  asServer().request().pass(300).stall().pass(30).shut('application_closed', { callSite: 'app.js:7' });
  await flush();
  const { close, otherEnd } = show(own.id);
  expect(close).toMatchObject({
    cause: 'server_closed',
    explanation: 'At the server (api): the application closed it at app.js:7, before request 2 was answered.',
  });
  expect(close.facts).toEqual({});
  expect(otherEnd).toMatchObject({ service: 'api', close: { cause: 'application_closed' } });
});

test('a server learns from its client that a request crossed its idle close', async () => {
  const { asClient, asServer, flush, show, query } = await twoServices();
  serverLeft(asClient().request().pass(5000).stall().pass(1));
  const server = asServer().request().timeOut();
  await flush();
  expect(show(server.id).close).toMatchObject({ routine: false, facts: { requestCrossed: true } });
  expect(query((store) => diagnose(store)).requests.failed).toBe(1);
});

test('an open connection says what its other end waits for, or that it has closed', async () => {
  const { asClient, asServer, flush, show } = await twoServices();
  const [own, server] = [asClient().stall(), asServer().stall()];
  own.trace.wait({ state: 'awaiting_response' });
  await flush();
  expect(show(own.id).waiting.explanation).toMatch(
    /^Waiting on the server .* At the server \(api\): waiting on the application .* has not answered GET \/stuck/,
  );
  server.shut('application_closed');
  await flush();
  expect(show(own.id).waiting.explanation).toMatch(/The other end is closed\. At the server \(api\): the application/);
});

test.each([
  ['the server got a reset too', 0, 'client', 'rst', /^Each end got a reset that the other had not sent/],
  ['the server closed over 2 s later', 2001, 'server', 'fin', /^A reset came in the server's name, but/],
  ['the server closed within 2 s', 2000, 'server', 'fin', /^At the server/],
])("a reset in the server's name, where %s", async (_, laterMs, by, how, says) => {
  const { asClient, asServer, flush, show } = await twoServices();
  const own = asClient().stall().pass(100);
  serverLeft(own, 'rst');
  const { trace } = asServer()
    .stall()
    .pass(100 + laterMs);
  trace.blame(by === 'client' ? 'client_aborted' : 'application_closed');
  trace.shut(by, how);
  trace.close();
  await flush();
  expect(show(own.id).close.explanation).toMatch(says);
});

async function captured(name: string) {
  const recording = await startRecording({}, { lossless: true });
  for (const side of ['server', 'client']) {
    const importer = new Importer(recording.recorder, side);
    importer.push(readFileSync(new URL(`../observe/capture/network/${name}-${side}.pcap`, import.meta.url)));
    importer.close();
  }
  await recording.stop();
  return recording.query((store) => diagnose(store));
}

test('captures from both sides are one connection', async () => {
  expect(await captured('twosides')).toMatchObject({ findings: [], checked: { connections: 1, requests: 3 } });
});

test("captures from both sides show a firewall's reset", async () => {
  expect(await captured('firewall-rst')).toMatchObject({
    findings: [
      {
        failedRequests: 3,
        summary: expect.stringMatching(/^Something between .* reset 3 connections.* never saw the request/),
      },
    ],
    checked: { connections: 3, requests: 3 },
  });
});
