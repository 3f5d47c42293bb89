// What one capture, or two of the same traffic, can say beyond a single connection's packets.
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/index.js';
import { Importer } from '../../src/observe/capture/importer.js';
import { answer, Conversation, get, merged, START } from '../observe/capture/support/conversation.js';
import { pcapOf } from '../observe/capture/support/files.js';
import type { Packet } from '../observe/capture/support/packets.js';
import { startRecording, type Recording } from '../support/recording.js';

let recording: Recording;
let lastPort = 1000;
beforeAll(async () => void (recording = await startRecording({}, { lossless: true })));
afterAll(() => recording.stop());

/** All go under one service. */
async function importAll(...captures: (Buffer | Packet[])[]) {
  for (const capture of captures) {
    const importer = new Importer(recording.recorder, 'test.pcap');
    importer.push(
      Buffer.isBuffer(capture)
        ? capture
        : pcapOf(capture.map((packet, index) => ({ ...packet, timestamp: index + 1 }))),
    );
    importer.close();
    await recording.recorder.flush();
  }
}

const said = (port: number) =>
  recording
    .query((store) => diagnose(store, { port }))
    .findings.map((each) => `${each.rule}: ${each.summary} ${each.fix}`);
const dial = () => new Conversation({ serverPort: ++lastPort, time: START + lastPort * 60_000 });
const elsewhere = (packets: Packet[]) => packets.map((packet) => ({ ...packet, time: packet.time + 1 }));

describe('a connection that two captures have', () => {
  test.each([
    ['grpc-too-many-pings', /^goaway: .* on 1 connection\./],
    ['proxy-unexpected', /^proxy_protocol: .* began 6 connections /],
  ])('counts once in %s', async (name, says) => {
    const before = new Set(recording.list({}).map(({ id }) => id));
    const fileAt = (side: string) => new URL(`../observe/capture/network/${name}-${side}.pcap`, import.meta.url);
    await importAll(readFileSync(fileAt('client')), readFileSync(fileAt('server')));
    const { server } = recording.list({}).find(({ id }) => !before.has(id))!;
    expect(said(server.port!)).toEqual([expect.stringMatching(says)]);
  });

  test('has its requests counted once', async () => {
    const { packets } = dial().open().exchange().send('client', get()).wait(700).close('server');
    await importAll(packets, elsewhere(packets));
    expect(said(lastPort)).toEqual([expect.stringMatching(/^failed_requests: 1 request .* of 2 in all/)]);
  });

  test('lost between them what only one has', async () => {
    const talk = dial().open().exchange().wait(5000);
    const atServer = elsewhere(talk.packets);
    talk.send('client', get());
    for (const ms of [200, 400, 800]) talk.wait(ms).repeat();
    await importAll(talk.packets, atServer);
    expect(said(lastPort)).toEqual([
      expect.stringMatching(/dropped between the two.* keep-alive probes more often than every 5.0 s/),
    ]);
  });
});

describe('a server that closes once at the first bytes', () => {
  test('may expect TLS or a PROXY header', async () => {
    await importAll(dial().open().send('client', get()).close('server').packets);
    expect(said(lastPort)).toEqual([expect.stringMatching(/^failed_requests: .*https:\/\/.*--haproxy-protocol/)]);
  });

  test('expects neither if it has served the like', async () => {
    const talk = dial().open().send('client', get()).close('server');
    const served = new Conversation({ serverPort: lastPort, port: 50_001, time: talk.time }).open().exchange();
    await importAll(merged(talk, served));
    expect(said(lastPort)).toEqual([expect.not.stringContaining('haproxy')]);
  });
});

describe("a gateway error in a capture of the proxy's host", () => {
  const [CLIENT, PROXY, APP] = ['192.0.2.1', '192.0.2.2', '192.0.2.3'];
  const refused = (back: Conversation) => back.syn().reset('server');
  const cut = (path: string) => (back: Conversation) => back.open().send('client', get(path)).wait(900).close('server');

  test.each([
    ['follows a refused connection', { back: refused }, true],
    ['follows the same request, cut', { back: cut('/a') }, true],
    ['does not follow another request', { back: cut('/b') }, false],
    ['does not follow what failed earlier', { back: refused, laterMs: 100 }, false],
    ["does not follow the client's other call", { back: refused, from: CLIENT }, false],
    ["does not follow a stranger's knock", { back: refused, from: APP, to: PROXY }, false],
    ['is no 500', { back: refused, status: 500 }, false],
  ])('%s', async (_, { back: script, from = PROXY, to = APP, laterMs = 0, status = 502 }, follows) => {
    const front = dial().open().send('client', get('/a'));
    const back = new Conversation({ serverPort: 900, time: front.time });
    [back.hosts.client.address, back.hosts.server.address] = [from, to];
    front.time = script(back).time + laterMs;
    await importAll(merged(front.send('server', answer(status)), back));
    const [{ explanation }] = recording.query((store) => store.requests({ port: lastPort }, { limit: 1 }));
    expect(explanation).toMatch(follows ? /probably a proxy .* to 192.0.2.3:900/ : /the reason is at the server/);
  });
});
