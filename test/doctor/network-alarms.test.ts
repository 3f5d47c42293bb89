// What the internet does to a server every day, beside the faults that it resembles.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/index.js';
import { Importer } from '../../src/observe/capture/importer.js';
import { answer, Conversation, get, merged, START } from '../observe/capture/support/conversation.js';
import { pcapOf } from '../observe/capture/support/files.js';
import { ACK, FIN, RST } from '../observe/capture/support/packets.js';
import { startRecording, type Recording } from '../support/recording.js';

let recording: Recording;
let lastPort = 1000;
beforeAll(async () => void (recording = await startRecording({}, { lossless: true })));
afterAll(() => recording.stop());

/** Makes another connection to the same server, this long after the first. */
type Dial = (afterMs?: number) => Conversation;

async function rulesFor(script: (dial: Dial) => unknown) {
  const serverPort = ++lastPort;
  const talks: Conversation[] = [];
  script((afterMs = 0) => {
    talks.push(new Conversation({ serverPort, port: 50_000 + talks.length, time: START + afterMs }));
    return talks.at(-1)!;
  });
  const importer = new Importer(recording.recorder, 'test.pcap');
  importer.push(pcapOf(merged(...talks).map((packet, index) => ({ ...packet, timestamp: index + 1 }))));
  importer.close();
  await recording.recorder.flush();
  const { findings } = recording.query((store) => diagnose(store, { port: serverPort }));
  return findings.map(({ severity, rule }) => `${severity} ${rule}`).join(', ');
}

/** Sends the last packet again, as a timer that backs off would. */
function resend(talk: Conversation, times = 4) {
  for (let count = 0; count < times; count++) talk.wait(200 * 2 ** count).repeat();
  return talk;
}

const LARGE = answer(200, 'x'.repeat(1400));
const ignored = (talk: Conversation) => talk.syn().wait(1000).repeat();
const lateIn = (talk: Conversation) => talk.syn().wait(1000).repeat().send('server', '', 0x12).ack('client').exchange();
/** The server probes the client's shut window twice, this far apart. */
const probed = (talk: Conversation, apartMs: number) => {
  const probe = () => talk.stray('server', { seq: talk.next.server - 1 }).stray('client', { window: 0 });
  probe().wait(apartMs);
  return probe();
};
const thrice = (action: (n: number) => unknown) => [1, 2, 3].map(action);
const lossy = (talk: Conversation, lost: number, of: number, costMs: number) => {
  talk.open();
  for (let n = 0; n < of; n++) {
    talk.send('client', get()).send('server', answer());
    if (n < lost) talk.wait(costMs).repeat();
    talk.ack('client');
  }
  return talk;
};

// prettier-ignore
test.each<[string, (dial: Dial) => unknown, string]>([
  ['a scanner leaves without acknowledging a large response', (dial) => resend(dial().open().send('client', get()).send('server', LARGE)), ''],
  ['one client does so twice', (dial) => [0, 9000].map((ms) => resend(dial(ms).open().send('client', get()).send('server', LARGE))), 'error mtu_black_hole'],
  ['a client vanishes after small responses', (dial) => resend(dial().open().exchange().send('client', get()).send('server', answer())), ''],
  ['a FIN goes to a client that has vanished', (dial) => resend(dial().open().exchange().wait(60_000).fin('server')), ''],
  ['a large segment sticks, after one as large has passed', (dial) => resend(dial().open().send('client', get()).send('server', LARGE).ack('client').send('client', get()).send('server', LARGE)), ''],

  ['a request after a rest meets silence, and a new connection works', (dial) => [resend(dial().open().exchange().wait(5000).send('client', get())), dial(9000).open().exchange()], 'error stale_reuse'],
  ['the same, with no sign that the server is up', (dial) => resend(dial().open().exchange().wait(5000).send('client', get())), 'warning packet_loss'],
  ["only TLS's goodbye meets that silence", (dial) => [resend(dial().open().send('client', '\0hello').send('server', '\0hello').wait(5000).send('client', '\0bye', FIN | ACK)), dial(9000).open().exchange()], ''],

  ['the capture begins while a request is being resent', (dial) => resend(dial().send('client', get())), 'warning packet_loss'],
  ['it begins while a large segment is, and cannot tell which sizes pass', (dial) => resend(dial().send('client', get(`/${'x'.repeat(1400)}`))), 'warning packet_loss'],
  ["it lacks the server's direction, and the client acknowledges an answer", (dial) => resend(dial().send('client', get())).unseen((talk) => talk.send('server', answer())).ack('client'), ''],
  ['it lacks that direction, and the client sends more', (dial) => resend(dial().send('client', get())).send('client', get()), ''],
  ['it lacks that direction, and the client stops resending', (dial) => [resend(dial().send('client', get())), dial(20_000).open().exchange()], ''],
  ['it begins while a window is shut, which stays so', (dial) => probed(dial(), 6000), 'warning slow_reader'],
  ['it has only a moment of that', (dial) => probed(dial(), 2000), ''],
  ['it has a moment of that, and the reader gives up', (dial) => probed(dial(), 2000).reset('client'), 'warning slow_reader'],
  ['it has a moment of that, and the reader reads on', (dial) => probed(dial(), 2000).ack('client').send('server', 'more').close('client'), ''],
  ['it has one last ACK with no window', (dial) => [dial().stray('client', { window: 0 }), dial(60_000).open().exchange()], ''],

  ['3 SYNs are dropped while others get in', (dial) => [dial().open().exchange().wait(5000).exchange(), thrice((n) => lateIn(dial(10 * n)))], 'warning accept_backlog'],
  ['2 are', (dial) => [dial().open().exchange().wait(5000).exchange(), [10, 20].map((ms) => lateIn(dial(ms)))], ''],
  ['3 are lost in an outage, when nothing gets in', (dial) => thrice((n) => lateIn(dial(10 * n))), ''],
  ['3 connects get no answer, and a fourth begins', (dial) => [thrice((n) => ignored(dial(n))), dial(3000).syn()], 'error connect_failing'],
  ['2 get none', (dial) => [[1, 2].map((n) => ignored(dial(n))), dial(3000).syn()], ''],
  ['3 get none, and a fourth gets in', (dial) => [thrice((n) => ignored(dial(n))), dial(3000).open().exchange()], ''],
  ['a scanner sends 3 SYNs, each once', (dial) => [thrice((n) => dial(n).syn()), dial(3000).syn()], ''],

  ['5 of 100 segments are lost, at 200 ms each', (dial) => lossy(dial(), 5, 100, 200), 'warning packet_loss'],
  ['4 of 20 are', (dial) => lossy(dial(), 4, 20, 300), ''],
  ['5 of 300 are', (dial) => lossy(dial(), 5, 300, 300), ''],
  ['5 of 20 are, and sent again at once', (dial) => lossy(dial(), 5, 20, 2), ''],

  ['a router resets one idle connection', (dial) => dial().open().exchange().wait(9000).stray('client', { flags: RST, ttl: 250 }), ''],
  ['an undecoded connection ends in such a reset', (dial) => dial().open().send('client', '\0hello').send('server', '\0hello').ack('client').stray('client', { flags: RST, ttl: 250 }), ''],
  ['that reset answers its bytes', (dial) => dial().open().send('client', '\0'.repeat(200)).stray('server', { flags: RST, ttl: 250 }), 'error middlebox_reset'],
  ['a router resets three idle connections', (dial) => thrice((n) => dial(n * 700).open().exchange().wait(9000).stray('client', { flags: RST, ttl: 250 })), 'warning middlebox_reset'],
])('%s', async (_, script, expected) => {
  expect(await rulesFor(script)).toBe(expected);
});
