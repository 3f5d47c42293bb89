import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ParseFlag, RecordType } from '../../src/recorder/protocol.js';
import { createRing, RingReader, RingWriter, wordsFor } from '../../src/recorder/ring.js';
import { fuzzRuns } from '../support/fuzz.js';

function ring(bytes, onFilling?) {
  const memory = createRing(bytes);
  const [writer, reader] = [new RingWriter(memory, onFilling), new RingReader(memory)];
  return {
    put({ type, number, text, essential }) {
      if (!writer.begin(type, 1 + wordsFor(text), essential)) return false;
      writer.number(number);
      writer.string(text);
      writer.commit();
      return true;
    },
    take() {
      const taken = [];
      reader.drain((type) => taken.push({ type, number: reader.number(), text: reader.string() }));
      return taken;
    },
  };
}

test('every record that was accepted comes out whole and in order, however the ring wraps', () => {
  const record = fc.record({
    type: fc.integer({ min: 1, max: 255 }),
    number: fc.double({ noNaN: true }),
    text: fc.oneof(fc.string({ maxLength: 60 }), fc.string({ unit: 'binary', maxLength: 30 })),
    essential: fc.boolean(),
  });
  fc.assert(
    fc.property(fc.array(fc.array(record, { maxLength: 30, size: 'max' }), { maxLength: 20 }), (batches) => {
      const { put, take } = ring(1024);
      for (const batch of batches) {
        const accepted = batch.filter(put).map(({ type, number, text }) => ({ type, number, text }));
        expect(accepted.length).toBeGreaterThanOrEqual(Math.min(1, batch.length));
        expect(take()).toEqual(accepted);
      }
    }),
    fuzzRuns(200),
  );
});

test('a ring that is full for ordinary records still takes opens and closes, and frees up when read', () => {
  const { put, take } = ring(4096);
  const fill = (essential) => {
    let count = 0;
    while (put({ type: 1, number: count, text: '', essential })) count++;
    return count;
  };
  const [ordinary, essential] = [fill(false), fill(true)];
  expect(essential / (ordinary + essential)).toBeCloseTo(0.25, 1);
  expect(take()).toHaveLength(ordinary + essential);
  expect(fill(false)).toBeGreaterThan(ordinary * 0.9);
});

test('the writer calls for the reader once a quarter is unread, and not while it keeps up', () => {
  let calls = 0;
  const { put, take } = ring(64 * 1024, () => calls++);
  const write = (records) =>
    Array.from({ length: records }, () => put({ type: 1, number: 0, text: '', essential: false }));
  // A record is 24 bytes.
  for (let round = 0; round < 10; round++) {
    write(600);
    take();
  }
  expect(calls).toBe(0);
  write(900);
  expect(calls).toBeGreaterThan(0);
});

test.each([ParseFlag, RecordType])('no two flags of a record, and no two types, share a number', (table) => {
  expect([...new Set(Object.values(table))]).toEqual(Object.values(table));
});

test('the unread share follows the writer and the reader, also around the end', () => {
  const memory = createRing(800);
  const [writer, reader] = [new RingWriter(memory), new RingReader(memory)];
  for (let record = 0; record < 30; record++) {
    writer.begin(1, 6, false);
    for (let word = 0; word < 6; word++) writer.number(word);
    writer.commit();
    // Seven words of a hundred, and at the end those that were too few for it.
    expect(reader.unreadShare).toBeOneOf([0.07, 0.09]);
    reader.drain(() => {});
    expect(reader.unreadShare).toBe(0);
  }
});
