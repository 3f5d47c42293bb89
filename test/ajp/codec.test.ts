import { describe, expect, test } from 'vitest';
import * as ajp from '../../src/ajp/index.js';
import { everySplit } from '../http1/read.js';
import { forward } from '../support/ajp-front.js';
import { read } from './read.js';

const bytes = (text: string) => Buffer.from(text, 'latin1');
const text = (value: string) => `\0${String.fromCharCode(value.length)}${value}\0`;
const framed = (magic: string, payload: string) => `${magic}\0${String.fromCharCode(payload.length)}${payload}`;
const fromClient = (payload: string) => framed('\x12\x34', payload);
const fromServer = (payload: string) => framed('AB', payload);

// Spelled out by the protocol's description, so that the encoder and the decoder cannot share a mistake.
const OPENING = `\x02\x04${text('HTTP/1.1')}${text('/a')}${text('::1')}\xff\xff${text('site')}\x01\xbb\x01`;
const HEADERS = `\0\x02\xa0\x0b${text('site')}${text('X-A')}${text('caf\xe9')}`;
const ATTRIBUTES = `\x05${text('b=c')}\x0c${text('hush')}\x0b\x01\0\x0a${text('k')}${text('v')}\xff`;
const REQUEST_WIRE = fromClient(OPENING + HEADERS + ATTRIBUTES);
const REQUEST: ajp.ForwardRequest = {
  method: 'POST',
  protocol: 'HTTP/1.1',
  target: '/a?b=c',
  remoteAddress: '::1',
  serverName: 'site',
  serverPort: 443,
  secure: true,
  headers: ['Host', 'site', 'X-A', 'caf\xe9'],
  secret: 'hush',
  sslKeySize: 256,
  attributes: [['k', 'v']],
};

const HEAD = { status: 404, reason: 'Not Found', headers: ['Content-Length', '2'] };
const RESPONSE_WIRE = [
  '\x09',
  '\x06\x1f\xfa',
  `\x04\x01\x94${text('Not Found')}\0\x01\xa0\x03${text('2')}`,
  `\x03${text('no')}`,
  `\x03${text('')}`,
  '\x05\x01',
  '\x05\0',
]
  .map(fromServer)
  .join('');

describe('known bytes', () => {
  test("are a front server's messages wherever they are cut", () => {
    for (const parts of everySplit(fromClient('\x0a') + REQUEST_WIRE + fromClient('\x0a'))) {
      expect(read('client', parts.map(bytes))).toEqual([
        { type: 'cping' },
        { type: 'request', request: REQUEST },
        { type: 'cping' },
      ]);
    }
  });

  test("are a container's messages wherever they are cut", () => {
    for (const parts of everySplit(RESPONSE_WIRE)) {
      expect(read('server', parts.map(bytes))).toEqual([
        { type: 'cpong' },
        { type: 'get_body', length: 8186 },
        { type: 'head', ...HEAD },
        { type: 'body', data: bytes('no') },
        { type: 'body', data: bytes('') },
        { type: 'end', reuse: true },
        { type: 'end', reuse: false },
      ]);
    }
  });

  test('are what the encoders write', () => {
    expect(ajp.encodeForwardRequest(REQUEST)).toEqual(bytes(REQUEST_WIRE));
    expect(ajp.encodeRequestBody(bytes('abc'))).toEqual(bytes(fromClient('\0\x03abc')));
    const response = [
      ajp.CPONG,
      ajp.encodeGetBody(8186),
      ajp.encodeResponseHead(HEAD),
      ajp.encodeResponseBody(bytes('no')),
      ajp.FLUSH,
      ajp.END_AND_REUSE,
      ajp.END_AND_CLOSE,
    ];
    expect(Buffer.concat(response)).toEqual(bytes(RESPONSE_WIRE));
  });
});

describe('packetSize', () => {
  test('holds a head of N bytes and not N + 1', () => {
    const padded = (count: number) => ({ ...REQUEST, headers: ['X', 'x'.repeat(count)] });
    const room = 8192 - ajp.encodeForwardRequest(padded(0)).length;
    expect(read('client', [ajp.encodeForwardRequest(padded(room))])).toEqual([
      { type: 'request', request: padded(room) },
    ]);
    expect(() => ajp.encodeForwardRequest(padded(room + 1))).toThrow(expect.objectContaining({ kind: 'too_large' }));
    const header = ajp.encodeForwardRequest(padded(room + 1), 8193).subarray(0, 4);
    expect(read('client', [header])).toEqual([expect.stringContaining('over the limit')]);
  });

  test.for([8192, 65_536])('of %i takes a second body packet only when the first is full', (size) => {
    const count = (length: number) => read('server', [ajp.encodeResponseBody(Buffer.alloc(length), size)], size).length;
    expect([0, size - 8, size - 7].map(count)).toEqual([0, 1, 2]);
    expect(ajp.encodeRequestBody(Buffer.alloc(ajp.maxRequestBody(size)))).toHaveLength(size);
  });
});

test.for([
  ['GET / HTTP/1.1', 'look like HTTP'],
  ['\x16\x03', 'TLS handshake'],
  ['\0\0', 'not an AJP packet'],
  [fromClient(''), 'empty'],
  [fromClient('\x07'), 'type 7'],
  [fromClient(OPENING + HEADERS), 'middle of a field'],
  [fromClient(`${OPENING}\xff\xff`), 'middle of a field'],
  [fromClient(`${OPENING}\0\x01\xa0\x0f${text('v')}\xff`), 'unknown header code'],
  [fromClient(`${OPENING}\0\x01${text('a b')}${text('v')}\xff`), 'header name'],
  [fromClient(`${OPENING}\0\x01${text('a')}${text('v\r\nb: c')}\xff`), 'header value'],
  [fromClient(`${OPENING}\0\0\x0e\xff`), 'unknown type 14'],
  [fromClient(`${OPENING}\0\0\x05${text('a b')}\xff`), 'request target'],
  [REQUEST_WIRE.replace('hush\0', 'hush!'), 'does not end where'],
  [REQUEST_WIRE.replace('\x02\x04', '\x02\x63'), 'no valid method'],
] as const)('request %# is refused: $1', ([wire, words]) => {
  expect(read('client', [bytes(wire)])).toEqual([expect.stringContaining(words)]);
});

test.for([
  ['\x01', 'unknown type 1'],
  [`\x04\0\x63${text('')}\0\0`, 'three digits'],
  [`\x04\0\xc8${text('a\nb')}\0\0`, 'reason phrase'],
  ['\x03\0\x01abc', 'longer than its data'],
  ['\x03\0\x09abc', 'middle of a field'],
] as const)('response %# is refused: $1', ([payload, words]) => {
  expect(read('server', [bytes(fromServer(payload))])).toEqual([expect.stringContaining(words)]);
});

test('the encoders refuse what would break the HTTP on the other side', () => {
  expect(() => forward('/a b')).toThrow('request target');
  expect(() => forward('/', { headers: ['X', 'a\r\nb'] })).toThrow('header value');
  expect(() => ajp.encodeResponseHead({ ...HEAD, headers: ['X', '\u010a'] })).toThrow('header value');
});

test('a body ends with an empty packet, with or without a length', () => {
  expect(['', '\0\0', '\0\x01a'].map((payload) => String(ajp.decodeRequestBody(bytes(payload))))).toEqual([
    '',
    '',
    'a',
  ]);
  expect(() => ajp.decodeRequestBody(bytes('\0\x01ab'))).toThrow('longer than its data');
});

test("a body's length is known, unknown or refused", () => {
  const lengthOf = (...headers: string[]) => ajp.bodyLengthOf({ ...REQUEST, headers });
  expect([lengthOf(), lengthOf('content-LENGTH', '12'), lengthOf('Transfer-Encoding', 'chunked')]).toEqual([
    0,
    12,
    'unknown',
  ]);
  for (const bad of ['', '-1', '1e3', '1, 1', '9'.repeat(16)])
    expect(() => lengthOf('Content-Length', bad)).toThrow('not a number');
  expect(() => lengthOf('Content-Length', '1', 'Transfer-Encoding', 'chunked')).toThrow('both');
});
