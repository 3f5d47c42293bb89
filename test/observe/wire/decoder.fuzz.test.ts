import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as ajp from '../../../src/ajp/index.js';
import { explainClose } from '../../../src/model/causes.js';
import { fuzzRuns } from '../../support/fuzz.js';
import { client, clientCloses, head, request, response, server, watch, type Step } from './script.js';

const CHUNKED = 'Transfer-Encoding: chunked';
const forward = (...headers: string[]) =>
  ajp.encodeForwardRequest({
    method: 'POST',
    target: '/',
    protocol: 'HTTP/1.1',
    serverPort: 80,
    secure: false,
    headers,
  });
const tlsRecord = (type: number, body: string) =>
  `${String.fromCharCode(type)}\x03\x03\0${String.fromCharCode(body.length)}${body}`;
const TLS = [
  tlsRecord(22, '\x01\0\0\x02\x03\x03'),
  tlsRecord(22, '\x02\0\0\x02\x03\x03'),
  tlsRecord(20, '\x01'),
  tlsRecord(21, '\x02\x28'),
  tlsRecord(23, 'abc'),
];
const EITHER = ['abc', '\r\n', '3\r\nabc\r\n', '0\r\n\r\n', ...TLS];
const FROM_CLIENT = [
  ...['GET /', 'HEAD /', 'CONNECT a:1'].map((line) => request(line)),
  ...['Content-Length: 3', 'Content-Length: x', CHUNKED, 'Connection: close'].map((header) =>
    request('POST /', header),
  ),
  request('PUT /', 'Content-Length: 3', 'Expect: 100-continue'),
  request('PUT /', 'Content-Length: 3', 'Upgrade: a'),
  request('GET /', 'Upgrade: a'),
  'GET /\r\n',
  'PROXY a\r\n',
];
const FROM_SERVER = [
  ...[100, 101, 200, 204].map((status) => head(status)),
  ...[200, 400, 408, 431].flatMap((status) => [response(status), response(status, 'Connection: close')]),
  head(200, CHUNKED),
  head(200, 'Content-Length: 3'),
];
const AJP_CLIENT = [
  forward(),
  forward('Content-Length', '6'),
  forward('Transfer-Encoding', 'chunked'),
  ajp.CPING,
  ajp.END_OF_BODY,
  ajp.encodeRequestBody(Buffer.from('abc')),
];
const AJP_SERVER = [
  ajp.encodeResponseHead({ status: 200, reason: '', headers: [] }),
  ajp.encodeGetBody(9),
  ajp.FLUSH,
  ajp.CPONG,
  ajp.END_AND_REUSE,
  ajp.END_AND_CLOSE,
];

function sends(actor: typeof client, pieces: (string | Buffer)[]) {
  const whole = fc.array(fc.constantFrom(...pieces), { minLength: 1, maxLength: 2 }).map((parts) => actor(...parts));
  const damaged = fc.tuple(whole, fc.nat(), fc.nat(255), fc.boolean()).map(([{ bytes }, place, byte, cut]) => {
    const at = place % bytes.length;
    return actor(cut ? bytes.subarray(0, at) : Buffer.from(bytes).fill(byte, at, at + 1));
  });
  return fc.oneof({ weight: 5, arbitrary: whole }, { weight: 1, arbitrary: damaged });
}

const mishaps = fc.constantFrom<Step>(
  5,
  2000,
  ...[client, server].flatMap((actor) => [
    actor.gap(1),
    actor.gap(3),
    actor.gap(90),
    actor.stopsReading,
    actor.readsAgain,
  ]),
);
const scriptOf = (fromClient: (string | Buffer)[], fromServer: (string | Buffer)[]) =>
  fc.array(fc.oneof(sends(client, fromClient), sends(server, fromServer), mishaps), { maxLength: 14, size: 'max' });
const scripts = fc.oneof(
  { weight: 3, arbitrary: scriptOf([...FROM_CLIENT, ...EITHER], [...FROM_SERVER, ...EITHER]) },
  { weight: 2, arbitrary: scriptOf(AJP_CLIENT, AJP_SERVER) },
  { weight: 1, arbitrary: scriptOf(TLS, TLS) },
);

test('whatever passes, a connection ends with a cause and a sentence', () => {
  const ends = fc.constantFrom(client.fin, server.fin, server.crossingFin, client.reset, server.reset);
  const starts = fc.constantFrom('established' as const, 'joined' as const);
  fc.assert(
    fc.property(starts, scripts, ends, fc.nat(14), (start, steps, end, at) => {
      const { record, cause } = watch([...steps.toSpliced(at, 0, end), ...clientCloses], start);
      expect(record.closedAt).not.toBeNull();
      expect(cause).not.toBe('unknown');
      expect(explainClose(record)).not.toMatch(/undefined|NaN|null/);
    }),
    fuzzRuns(1500),
  );
});

test('whichever segments are lost, no request is invented and none gets another’s status', () => {
  const bodies = fc.constantFrom<[header: string, segments: string[]]>(
    ['Content-Length: 0', []],
    ['Content-Length: 6', ['abc', 'def']],
    [CHUNKED, ['3\r\nabc\r\n', '3\r\nd', 'ef\r\n', '0\r\n\r\n']],
  );
  const exchanges = fc.array(fc.record({ up: bodies, down: bodies, isHead: fc.boolean() }), {
    minLength: 1,
    maxLength: 8,
  });
  /** How much of a segment the capture has. */
  const kept = fc.infiniteStream(fc.constantFrom(Infinity, Infinity, Infinity, Infinity, 0, 24, 5));
  fc.assert(
    fc.property(exchanges, kept, fc.nat(5), (script, keptBytes, skipped) => {
      const segments = script.flatMap(({ up, down, isHead }, index) => [
        ...[request(`${isHead ? 'HEAD' : 'POST'} /${index}`, up[0]), ...up[1]].map((text) => client(text)),
        ...[head(210 + index, down[0]), ...(isHead ? [] : down[1])].map((text) => server(text)),
      ]);
      const steps = segments.slice(skipped).flatMap(({ from, bytes }) => {
        const shown = bytes.subarray(0, keptBytes.next().value);
        return [{ from, bytes: shown }, { client, server }[from].gap(bytes.length - shown.length)];
      });
      const watched = watch([...steps, ...clientCloses], skipped > 0 ? 'joined' : 'established');

      // A response whose request was missed is known by its status.
      const numbers = watched.exchanges.map(({ path, status }) => (path ? Number(path.slice(1)) : status - 210));
      expect(numbers).toEqual([...script.keys()].filter((index) => numbers.includes(index)));
      for (const [at, { status }] of watched.exchanges.entries()) expect([null, 210 + numbers[at]!]).toContain(status);
      expect(watched.cause).toBe('client_closed');
      expect(watched.facts?.mismatch).toBeUndefined();
    }),
    fuzzRuns(1500),
  );
});
