import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MAX_HELD_BYTES, Reassembler } from '../../../src/observe/capture/reassembler.js';
import { Conversation } from './support/conversation.js';
import { ACK, FIN, RST, type Packet } from './support/packets.js';

const LOST = '?';
const sideOf = (packet: Packet) => (packet.from.port === 8080 ? 'server' : 'client');

/** Its log has an entry for each turn to speak, with a `?` for each lost byte and a `$` for a FIN. */
function reassembling({ seq = 1000, serverSeq = 9000 } = {}) {
  const log: [side: string, text: string][] = [];
  const note = (side: string, text: string) => {
    if (log.at(-1)?.[0] === side) log.at(-1)[1] += text;
    else log.push([side, text]);
  };
  const reassembler = new Reassembler({
    data: (side, bytes) => note(side, bytes.toString()),
    gap: (side, length) => note(side, LOST.repeat(length)),
    fin: (side, crossed) => note(side, crossed ? '$ crossed' : '$'),
  });
  reassembler.stream('client').startAt(seq);
  reassembler.stream('server').startAt(serverSeq);

  const add = (packets: (Packet & { length?: number })[]) => {
    for (const packet of packets) {
      const segment = { length: packet.payload.length, ...packet, seq: packet.seq >>> 0, ack: packet.ack >>> 0 };
      if (!(packet.flags & RST)) reassembler.add(sideOf(packet), segment);
      else if (reassembler.believes(sideOf(packet), segment)) {
        reassembler.reset(sideOf(packet), segment);
        note(sideOf(packet), '!');
      } else note(sideOf(packet), '');
    }
  };
  const said = (side: string) => log.map((entry) => (entry[0] === side ? entry[1] : '')).join('');
  return { reassembler, log, add, said };
}

const anySeq = fc.oneof(
  fc.nat({ max: 2 ** 32 - 1 }),
  ...[2 ** 31, 2 ** 32 - 1].map((edge) => fc.nat({ max: 60 }).map((before) => edge - before)),
);
const anyStart = fc.record({ seq: anySeq, serverSeq: anySeq });
const anyTurns = fc.array(fc.array(fc.stringMatching(/^[a-z]{1,12}$/), { minLength: 1, maxLength: 4 }), {
  minLength: 2,
  maxLength: 6,
});

function converse(start, turns: string[][]) {
  const talk = new Conversation(start);
  turns.forEach((turn, index) => turn.forEach((text) => talk.send(index % 2 ? 'server' : 'client', text)));
  return talk.close('client');
}

const anyDisorder = fc.infiniteStream(fc.nat({ max: 999 }), { noHistory: true });
const shuffled = (packets: Packet[], random: Iterator<number>) =>
  packets
    .map((packet) => ({ packet, place: random.next().value }))
    .sort((a, b) => a.place - b.place)
    .map(({ packet }, time) => ({ ...packet, time }));

test('any order, with repeats and overlaps, across a wrap, gives each turn once and in its place', () => {
  fc.assert(
    fc.property(anyStart, anyTurns, anyDisorder, (start, turns, random) => {
      const { packets } = converse(start, turns);
      const overlaps = packets.flatMap((packet, index) => {
        const next = packets[index + 1];
        if (!next?.payload.length || sideOf(next) !== sideOf(packet)) return [];
        const skip = random.next().value % packet.payload.length;
        const payload = Buffer.concat([packet.payload.subarray(skip), next.payload.subarray(0, 3)]);
        return [{ ...packet, seq: packet.seq + skip, payload }];
      });
      const repeats = packets.filter(() => random.next().value % 3 === 0);
      const { reassembler, log, add } = reassembling(start);
      add(shuffled([...packets, ...overlaps, ...repeats], random));

      const expected = turns.map((turn, index) => [index % 2 ? 'server' : 'client', turn.join('')]);
      if (turns.length % 2) expected.at(-1)[1] += '$';
      else expected.push(['client', '$']);
      expect(log).toEqual([...expected, ['server', '$']]);
      expect(reassembler.heldBytes).toBe(0);
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('bytes that were lost or cut off become gaps of just their length, and all others keep their place', () => {
  fc.assert(
    fc.property(anyStart, anyTurns, anyDisorder, (start, turns, random) => {
      const expected = { client: '', server: '' };
      const kept = converse(start, turns).packets.flatMap((packet) => {
        const { length } = packet.payload;
        const fate = length === 0 ? 'whole' : ['lost', 'cut', 'whole', 'whole'][random.next().value % 4];
        const payload = packet.payload.subarray(0, { lost: 0, cut: length >> 1, whole: length }[fate]);
        expected[sideOf(packet)] += payload.toString().padEnd(length, LOST) + (packet.flags & FIN ? '$' : '');
        return fate === 'lost' ? [] : [{ ...packet, payload, length }];
      });
      const { reassembler, add, said } = reassembling(start);
      add(shuffled(kept, random));
      reassembler.flush();
      expect({ client: said('client'), server: said('server') }).toEqual(expected);
    }),
    { seed: 2, numRuns: 500 },
  );
});

const lose = (side, text: string) => (talk: Conversation) => talk.send(side, text);

test('a hole waits for its retransmission until it has been acknowledged', () => {
  const talk = new Conversation().unseen(lose('client', 'abc')).send('client', 'def');
  const { reassembler, add, said } = reassembling();
  add(talk.packets.splice(0));
  reassembler.settle(Infinity);
  expect(said('client')).toBe('');

  add(talk.ack('server').packets);
  reassembler.settle(talk.packets[0].time - 1);
  expect(said('client')).toBe('');
  reassembler.settle(talk.packets[0].time);
  expect(said('client')).toBe('???def');
});

test('a request behind a hole still comes before its lost response', () => {
  const talk = new Conversation().unseen(lose('client', 'ab')).send('client', 'cd').unseen(lose('server', 'efg'));
  const { reassembler, add, log } = reassembling();
  add(talk.ack('client').packets);
  reassembler.settle(Infinity);
  expect(log.flat()).toEqual(['client', '??cd', 'server', '???']);
});

test('where an overlap disagrees, the first bytes stand', () => {
  const { add, said } = reassembling();
  add(new Conversation().send('client', 'abcd').send('client', 'XXef', ACK, { seq: 1002 }).packets);
  expect(said('client')).toBe('abcdef');
});

test('a FIN that left before the last bytes arrived is marked as crossed', () => {
  const { add, said } = reassembling();
  add(new Conversation().send('client', 'abc').send('server', '', FIN | ACK, { ack: 1000 }).packets);
  expect(said('server')).toBe('$ crossed');
});

test('a lost FIN is known by its acknowledgement, so the second FIN is not taken for the first', () => {
  const { reassembler, add, log } = reassembling();
  const talk = new Conversation().unseen(({ fin }) => fin('server'));
  add(talk.ack('client').fin('client').packets);
  reassembler.flush();
  expect(log.flat()).toEqual(['server', '$', 'client', '$']);
});

test('a reset comes after all that was held, and one from far outside the stream is ignored', () => {
  const talk = new Conversation().unseen(lose('server', 'ab')).send('server', 'cd');
  const { add, said } = reassembling();
  add(talk.stray('server', { flags: RST, seq: 2 ** 31 }).packets.splice(0));
  expect(said('server')).toBe('');
  add(talk.reset('server').packets);
  expect(said('server')).toBe('??cd!');
});

test('a connection holds 16 MB behind a hole, and gives the hole up at one byte more', () => {
  const talk = new Conversation().unseen(lose('server', 'abc'));
  const { reassembler, add, said } = reassembling();
  add(talk.send('server', Buffer.alloc(MAX_HELD_BYTES, 'x')).packets.splice(0));
  expect([reassembler.heldBytes, said('server')]).toEqual([MAX_HELD_BYTES, '']);
  add(talk.send('server', 'y').packets);
  expect([reassembler.heldBytes, said('server').slice(0, 5)]).toEqual([0, '???xx']);
});
