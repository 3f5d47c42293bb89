import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { MAX_RECORD_BYTES, MessageReader, RecordReader } from '../../src/tls/records.js';
import { serverCloses, watch } from '../observe/wire/script.js';
import { fuzzRuns } from '../support/fuzz.js';
import { keysOf, twoCalls } from './converse.js';

const body = fc.uint8Array({ maxLength: 300 }).map((bytes) => Buffer.from(bytes));
const cuts = fc.array(fc.nat(), { maxLength: 12 });

function cut(bytes: Buffer, places: number[]) {
  const ends = [...places.map((place) => place % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end));
}

test('gives back the records that were sent, wherever they are cut, and stops at what is none', () => {
  const record = fc
    .tuple(fc.integer({ min: 20, max: 24 }), body)
    .map(([type, bytes]) => Buffer.concat([Buffer.of(type, 3, 3, bytes.length >> 8, bytes.length), bytes]));
  fc.assert(
    fc.property(fc.array(record), fc.constantFrom('', 'HTTP/1.1 400'), cuts, (records, junk, places) => {
      const reader = new RecordReader();
      const found: Buffer[] = [];
      const parts = cut(Buffer.concat([...records, Buffer.from(junk)]), places);
      const stopped = parts.some((part) => reader.read(part, (each) => found.push(Buffer.from(each))));
      expect([found.map((each) => each.toString('hex')), stopped]).toEqual([
        records.map((each) => each.toString('hex')),
        junk !== '',
      ]);
    }),
    fuzzRuns(200),
  );
});

test('waits for the largest record there can be, and for no larger', () => {
  const header = (size: number) => Buffer.of(23, 3, 3, (size - 5) >> 8, size - 5);
  const refused = (size: number) => new RecordReader().read(header(size), () => {}) !== undefined;
  expect([refused(MAX_RECORD_BYTES), refused(MAX_RECORD_BYTES + 1)]).toEqual([false, true]);
});

test('gives back the handshake messages that were sent, wherever they are cut', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(255), body)), cuts, (messages, places) => {
      const reader = new MessageReader();
      const found: unknown[] = [];
      const wire = messages.flatMap(([type, bytes]) => [Buffer.of(type, 0, bytes.length >> 8, bytes.length), bytes]);
      for (const part of cut(Buffer.concat(wire), places))
        reader.read(part, (type, bytes) => found.push([type, bytes.toString('hex')]));
      expect(found).toEqual(messages.map(([type, bytes]) => [type, bytes.toString('hex')]));
    }),
    fuzzRuns(200),
  );
});

let sessions: Awaited<ReturnType<typeof twoCalls>>[];
beforeAll(async () => {
  sessions = [await twoCalls(), await twoCalls({ maxVersion: 'TLSv1.2' })];
});

test('a session that is altered, shuffled or cut short never shows a request that was not made', () => {
  const harm = fc.record({
    how: fc.constantFrom('alter', 'alter', 'drop', 'repeat', 'shorten', 'turn'),
    step: fc.nat(),
    at: fc.oneof(fc.nat(12), fc.nat()),
    byte: fc.nat(255),
  });
  fc.assert(
    fc.property(fc.nat(1), fc.array(harm, { minLength: 1, maxLength: 3 }), (which, harms) => {
      const steps = sessions[which].steps.map(({ from, bytes }) => ({ from, bytes: Buffer.from(bytes) }));
      for (const { how, step, at, byte } of harms) {
        const index = step % steps.length;
        const one = steps[index];
        if (how === 'alter') one.bytes[at % one.bytes.length] = byte;
        else if (how === 'drop') steps.splice(index, 1);
        else if (how === 'repeat') steps.splice(at % steps.length, 0, one);
        else if (how === 'shorten') one.bytes = one.bytes.subarray(0, 1 + (at % one.bytes.length));
        else one.from = one.from === 'client' ? 'server' : 'client';
      }
      const { calls, record } = watch([...steps, ...serverCloses], 'established', keysOf(sessions[which].lines));
      expect(record.closedAt).not.toBeNull();
      for (const call of calls) expect(call).toMatch(/^GET (\/a (200|null)|\/b (404|null))$/);
    }),
    fuzzRuns(300),
  );
});
