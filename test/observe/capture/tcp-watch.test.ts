import { expect, test } from 'vitest';
import { MAX_EPISODES } from '../../../src/model/tcp.js';
import { answer, get, type Conversation } from './support/conversation.js';
import { sharedRecording } from './support/importing.js';
import { ACK, RST, type Packet } from './support/packets.js';

const scene = sharedRecording();

/** Gives each packet a timestamp of its own, as its sender would. One that has a timestamp keeps it. */
const stamp = (talk: Conversation) => talk.packets.forEach((packet, index) => (packet.timestamp ??= index + 1));

async function watched(script: (talk: Conversation) => unknown) {
  const { talk, imported } = scene();
  const conversation = talk().open();
  script(conversation);
  stamp(conversation);
  const [connection] = await imported(conversation);
  return { ...connection, tcp: connection.transport.tcp };
}

/** Sends a part of the response, which the capture does not show yet. */
function withheld(talk: Conversation, text: string): Packet {
  talk.send('server', text);
  stamp(talk);
  return talk.packets.pop()!;
}

const [HEAD, TAIL] = [answer().slice(0, 20), answer().slice(20)];

test('a segment that was only overtaken is no retransmission, however late', async () => {
  const { tcp, exchanges } = await watched((talk) => {
    const head = withheld(talk.send('client', get()).ack('server'), HEAD);
    talk
      .send('server', TAIL, ACK, { timestamp: 100 })
      .wait(50)
      .stray('server', { ...head, time: talk.time });
  });
  expect(exchanges[0].status).toBe(200);
  expect(tcp).toBeUndefined();
});

test('one that left after the hole showed was sent again, and cost the time since', async () => {
  const { tcp } = await watched((talk) => {
    const head = withheld(talk.send('client', get()), HEAD);
    talk
      .send('server', TAIL)
      .wait(249)
      .stray('server', { ...head, time: talk.time, timestamp: 100 });
    talk.ack('client');
  });
  expect(tcp.server).toMatchObject({ segments: 2, retransmissions: 1, lossMs: 250 });
  expect(tcp.episodes).toEqual([{ kind: 'retransmission', side: 'server', atMs: 5, ms: 250, count: 1 }]);
});

test("bytes that are acknowledged and never seen are the capture's loss", async () => {
  const { tcp, events } = await watched((talk) => {
    withheld(talk.send('client', get()), HEAD);
    talk.send('server', TAIL).ack('client').wait(5000).close('client');
  });
  expect(tcp.server.uncapturedBytes).toBe(HEAD.length);
  expect(tcp.server.stuck).toBeUndefined();
  expect(events.map(({ type }) => type)).toContain('gap');
});

test("bytes that the receiver lacks too are the path's, and what lies behind them was never read", async () => {
  const { tcp, events, exchanges } = await watched((talk) => {
    talk.send('client', get()).send('server', answer(200, 'abcdef').slice(0, -6));
    const { seq } = withheld(talk, 'abc');
    talk.send('server', 'def').stray('client', { ack: seq }).wait(5000).stray('client', { flags: RST });
  });
  expect(tcp.server.stuck).toMatchObject({ bytes: 3, unseen: true });
  expect(exchanges[0].outcome).toBe('cut');
  expect(events.map(({ type }) => type)).not.toContain('gap');
});

test('bytes that are seen once, whose acknowledgement the capture lacks, are not stuck', async () => {
  const { tcp } = await watched((talk) => talk.send('client', get()).wait(60_000).stray('server', { ack: 1001 }));
  expect(tcp).toBeUndefined();
});

test('keep-alive probes that have no answer are counted', async () => {
  const { tcp } = await watched((talk) => {
    const probe = () => talk.wait(1000).stray('client', { seq: talk.next.client - 1, payload: Buffer.from([0]) });
    talk.exchange();
    probe().ack('server');
    for (let count = 0; count < 3; count++) probe();
  });
  // The last one's answer may be on its way.
  expect(tcp.client).toMatchObject({ keepAlives: 4, keepAlivesUnanswered: 2 });
  expect(tcp.episodes).toMatchObject([{ kind: 'keep_alive', count: 4 }]);
});

test.each([MAX_EPISODES, MAX_EPISODES + 1])('of %i episodes, the longest are kept', async (count) => {
  const { tcp } = await watched((talk) => {
    for (let n = 1; n <= count; n++) talk.stray('client', { window: 0 }).wait(n).ack('client').wait(100);
  });
  expect(tcp.client.zeroWindows).toBe(count);
  expect(tcp.episodes).toHaveLength(MAX_EPISODES);
  expect(tcp.episodes[0].ms).toBe(count - MAX_EPISODES + 2);
  expect(tcp.moreEpisodes).toBe(count - MAX_EPISODES || undefined);
});

test.each([
  ['that end then says nothing', (talk) => talk, 'server_aborted'],
  ['that end only resets again', (talk) => talk.wait(500).reset('server'), 'server_aborted'],
  ['a packet of its own had been just behind', (talk) => talk.ack('server'), 'server_aborted'],
  ['only the other end goes on', (talk) => talk.wait(500).ack('client'), 'server_aborted'],
  ['that end goes on', (talk) => talk.wait(500).fin('server'), 'middlebox_reset'],
])('a reset with the usual TTL, where %s', async (_, then, cause) => {
  const { close, durationMs } = await watched((talk) => then(talk.send('client', get()).reset('server')));
  expect(close.cause).toBe(cause);
  expect(durationMs).toBe(4);
});

test.each([
  [[64, 64], 63, 'middlebox_reset'],
  [[64, 63], 62, 'server_aborted'],
  [[64, 63], 250, 'middlebox_reset'],
])('after packets with TTLs %j, a reset with %i is %s', async (ttls, ttl, cause) => {
  const { close } = await watched((talk) => {
    talk.send('client', get());
    for (const each of ttls) talk.stray('server', { ttl: each });
    talk.stray('server', { flags: RST, ttl });
  });
  expect(close.cause).toBe(cause);
});
