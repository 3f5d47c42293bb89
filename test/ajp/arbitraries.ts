import fc from 'fast-check';
import * as ajp from '../../src/ajp/index.js';

const matching = (pattern: RegExp) => fc.stringMatching(pattern);
const token = matching(/^X[A-Za-z0-9!#*_-]{0,12}$/);
const value = matching(/^[\t\x20-\x7e\x80-\xff]{0,20}$/);
const anyBytes = fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes).toString('latin1'));
const headers = (...coded: string[]) =>
  fc.array(fc.tuple(fc.oneof(token, fc.constantFrom(...coded)), value), { maxLength: 6 }).map((pairs) => pairs.flat());

export const requests: fc.Arbitrary<ajp.ForwardRequest> = fc.record(
  {
    method: fc.oneof(fc.constantFrom('OPTIONS', 'GET', 'POST', 'MKACTIVITY', 'PATCH', 'get'), token),
    protocol: fc.constantFrom('HTTP/1.0', 'HTTP/1.1', 'HTTP/2.0'),
    target: matching(/^\/[a-z?=%\x80-\xff]{0,20}$/),
    serverPort: fc.nat(65_535),
    secure: fc.boolean(),
    headers: headers('Accept', 'Cookie', 'Host', 'User-Agent'),
    remoteAddress: anyBytes,
    remoteHost: anyBytes,
    serverName: anyBytes,
    secret: anyBytes,
    remoteUser: anyBytes,
    authType: anyBytes,
    route: anyBytes,
    sslCertificate: anyBytes,
    sslCipher: anyBytes,
    sslSession: anyBytes,
    sslKeySize: fc.nat(65_535),
    attributes: fc.array(fc.tuple(anyBytes, anyBytes), { minLength: 1, maxLength: 3 }),
  },
  { requiredKeys: ['method', 'protocol', 'target', 'serverPort', 'secure', 'headers'] },
);

export const responseHeads: fc.Arbitrary<ajp.ResponseHead> = fc.record({
  status: fc.integer({ min: 100, max: 999 }),
  reason: value,
  headers: headers('Content-Type', 'Set-Cookie', 'WWW-Authenticate'),
});

/** These packets in a row, with a few bytes changed, dropped or added. */
export const damaged = (packets: fc.Arbitrary<Buffer>) =>
  fc
    .tuple(
      fc.array(packets, { minLength: 1, maxLength: 5 }),
      fc.array(
        fc.tuple(
          fc.nat(),
          fc.nat(2),
          fc.array(fc.oneof(fc.nat(255), fc.constantFrom(0, 0xa0, 0xff)), { maxLength: 2 }),
        ),
        { maxLength: 3 },
      ),
    )
    .map(([parts, edits]) => {
      const bytes = parts.flatMap((part) => [...part]);
      for (const [at, dropped, added] of edits) bytes.splice(at % (bytes.length + 1), dropped, ...added);
      return Buffer.from(bytes);
    });

export const cuts = fc.array(fc.nat(), { maxLength: 6 });

export function cutAt(wire: Buffer, places: number[]) {
  const sorted = places.map((at) => at % (wire.length + 1)).sort((a, b) => a - b);
  return [0, ...sorted].map((from, index) => wire.subarray(from, sorted[index]));
}
