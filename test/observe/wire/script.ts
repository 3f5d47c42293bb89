// Plays a script of wire events to the decoder on a made-up clock, and gives what the recorder makes of them.
import type { EventRecord, ExchangeRecord } from '../../../src/model/records.js';
import type { Side } from '../../../src/model/terms.js';
import { DECODER_FAILED, WireDecoder, type WireStart } from '../../../src/observe/wire/decoder.js';
import { Changes } from '../../../src/recorder/worker/changes.js';
import { Channel } from '../../../src/recorder/trace/channel.js';
import { PathFilter } from '../../../src/recorder/worker/redact.js';
import { createRing, RingReader, RingWriter } from '../../../src/recorder/ring.js';
import { Tracer } from '../../../src/recorder/trace/tracer.js';
import { Assembler } from '../../../src/recorder/worker/assembler.js';
import type { KeyLog } from '../../../src/tls/index.js';

/** A number is a pause in milliseconds. */
export type Step = number | { from: Side; bytes: Buffer } | ((decoder: WireDecoder) => void);

const actor = (from: Side) =>
  Object.assign(
    (...parts: (string | Buffer)[]) => ({
      from,
      bytes: Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'latin1') : part))),
    }),
    {
      fin: (decoder: WireDecoder) => decoder.fin(from),
      crossingFin: (decoder: WireDecoder) => decoder.fin(from, true),
      reset: (decoder: WireDecoder) => decoder.reset(from),
      stopsReading: (decoder: WireDecoder) => decoder.blocked(from, true),
      readsAgain: (decoder: WireDecoder) => decoder.blocked(from, false),
      gap: (length: number) => (decoder: WireDecoder) => decoder.gap(from, length),
    },
  );
export const client = actor('client');
export const server = actor('server');
export const serverCloses = [server.fin, client.fin];
export const clientCloses = [client.fin, server.fin];

const lines = (headers: string[]) => `${headers.map((header) => `${header}\r\n`).join('')}\r\n`;
export const request = (line: string, ...headers: string[]) => `${line} HTTP/1.1\r\nHost: a\r\n${lines(headers)}`;
export const head = (status: number, ...headers: string[]) => `HTTP/1.1 ${status} Fine\r\n${lines(headers)}`;
export const response = (status: number, ...headers: string[]) => `${head(status, 'Content-Length: 2', ...headers)}ok`;
export const get = (path = '/', ...headers: string[]) => client(request(`GET ${path}`, ...headers));
export const answer = (status = 200, ...headers: string[]) => server(response(status, ...headers));

const memory = createRing(1024 * 1024);
const writer = new RingWriter(memory);
const reader = new RingReader(memory);
const paths = new PathFilter({ keepQuery: false, redactPath: undefined, ignorePath: undefined });

export function watch(steps: readonly Step[], start: WireStart = 'established', keys?: KeyLog) {
  const changes = new Changes();
  const assembler = new Assembler({ ring: reader, tag: '00000000', service: 'test', paths, changes });
  const waitForRoom = () => (assembler.drain(), true);
  const tracer = new Tracer(new Channel('00000000', { ring: writer, waitForRoom, dropped() {} }));
  let now = 1_000_000;
  const end = { address: '10.0.0.1', port: 80 };
  const clock = () => now;
  const trace = tracer.open({
    source: 'capture',
    role: 'observer',
    protocol: 'unknown',
    client: end,
    server: end,
    clock,
  });
  const decoder = new WireDecoder(trace, start, keys);
  try {
    for (const step of steps) {
      if (typeof step === 'number') now += step;
      else if (typeof step === 'function') step(decoder);
      else {
        // Wiped afterwards, so that a decoder which kept a view of it fails.
        const lent = Buffer.from(step.bytes);
        decoder.data(step.from, lent);
        lent.fill(0);
      }
    }
  } finally {
    assembler.drain();
  }

  const { record, finished, inFlight, events } = changes.connections[0]!;
  const exchanges: ExchangeRecord[] = [...finished, ...inFlight].toSorted((a, b) => a.number - b.number);
  const { ending } = record;
  const failure = events.find(({ facts }) => facts.code === DECODER_FAILED);
  if (failure) throw new Error(failure.facts.detail);
  return {
    record,
    exchanges,
    events: events as EventRecord[],
    /** Such as `GET / 200`. */
    calls: exchanges.map(({ method, path, status }) => `${method} ${path} ${status}`),
    state: record.wait?.state,
    /** The cause, with a question mark where it is inferred. */
    cause: ending ? `${ending.cause}${ending.inferred ? '?' : ''}` : undefined,
    facts: ending?.facts,
    decryption: decoder.decryption,
  };
}

/** The same script with one send cut in two, at every place in turn, and then with every byte sent alone. */
export function* everySplit(steps: readonly Step[]): Generator<Step[]> {
  for (const [index, step] of steps.entries()) {
    if (typeof step !== 'object') continue;
    for (let at = 1; at < step.bytes.length; at++) {
      const halves = [step.bytes.subarray(0, at), step.bytes.subarray(at)];
      yield steps.toSpliced(index, 1, ...halves.map((bytes) => ({ from: step.from, bytes })));
    }
  }
  yield steps.flatMap((step): Step[] =>
    typeof step === 'object' ? [...step.bytes].map((byte) => ({ from: step.from, bytes: Buffer.of(byte) })) : [step],
  );
}
