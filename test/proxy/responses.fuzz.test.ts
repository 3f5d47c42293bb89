import { once } from 'node:events';
import net from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as ajp from '../../src/ajp/index.js';
import { fuzzRuns } from '../support/fuzz.js';
import { OK, useProxies } from './harness.js';

const proxyTo = useProxies();

const SAMPLES = {
  http: [
    OK,
    'HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\nHTTP/1.0 404 No\r\nA: b\r\n c\r\nKeep-Alive: timeout=5\r\n\r\nbody',
    'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\n\r\n2;x\r\nok\r\n0\r\nA: b\r\n\r\n',
  ].map((text) => Buffer.from(text)),
  ajp: [[], ['Content-Length', '2', 'A', 'b']].map((headers) =>
    Buffer.concat([
      ajp.encodeGetBody(100),
      ajp.encodeResponseHead({ status: 200, reason: 'OK', headers }),
      ajp.encodeResponseBody(Buffer.from('ok')),
      ajp.END_AND_REUSE,
    ]),
  ),
};

const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from('\r\n :0')));
const edit = fc.record({ at: fc.nat(), drop: fc.nat(2), add: fc.array(byte, { maxLength: 2 }) });

const damaged = (samples: Buffer[]) =>
  fc.tuple(fc.constantFrom(...samples), fc.array(edit, { maxLength: 3 })).map(([sample, edits]) => {
    const bytes = [...sample];
    for (const { at, drop, add } of edits) bytes.splice(at % bytes.length, drop, ...add);
    return Buffer.from(bytes);
  });

// Node's strict parser is the judge of what comes out.
test.for(['http', 'ajp'] as const)('a damaged %s response gives a valid one or a cut one', async (scheme) => {
  let answer: Buffer;
  let finished: Promise<unknown>;
  const upstream = net.createServer({ allowHalfOpen: true }, (socket) => {
    finished = once(socket, 'close').catch(() => {});
    socket.once('data', () => socket.end(answer));
  });
  const site = await proxyTo(upstream, { prefix: `${scheme}://` });
  const outcomes = new Set<unknown>();

  const property = fc.asyncProperty(damaged(SAMPLES[scheme]), async (bytes) => {
    answer = bytes;
    const outcome = await site.fetch().then(
      ({ status }) => status,
      ({ code }) => code,
    );
    expect(String(outcome)).toMatch(/^(\d{3}|ECONNRESET)$/);
    outcomes.add(outcome);
    await finished;
  });
  await fc.assert(property, fuzzRuns(200));
  expect([...outcomes]).toEqual(expect.arrayContaining([200, 502, 'ECONNRESET']));
});
