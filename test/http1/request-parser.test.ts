import { describe, expect, test } from 'vitest';
import { checkRequest, Cursor, RequestParser, type RequestHead } from '../../src/http1/index.js';
import { readEveryWay } from './read.js';

const LINE = 'POST / HTTP/1.1\r\n';
const CHUNKED = `${LINE}Transfer-Encoding: chunked\r\n\r\n`;
const parse = (wire: string, limits?: object) => readEveryWay('request', wire, limits);

describe('a request, wherever it is cut,', () => {
  test.for<[string, string, object]>([
    [
      'keeps the case and order of headers',
      `${LINE}b: 1\r\nA:\t x y \r\nb:\r\n\r\n`,
      { headers: ['b', '1', 'A', 'x y', 'b', ''] },
    ],
    ['keeps bytes above ASCII', `${LINE}A: \xa0\xff\r\n\r\n`, { headers: ['A', '\xa0\xff'] }],
    ['may follow blank lines', '\r\n\nGET /a?b[c] HTTP/1.0\r\n\r\n', { line: ['GET', '/a?b[c]', '1.0'] }],
    ['may end its lines with LF', 'OPTIONS * HTTP/1.1\nA: 1\n\n', { headers: ['A', '1'], doubt: undefined }],
    ['may fold a header', `${LINE}A: 1\r\n\t2\r\n\r\n`, { headers: ['A', '1 2'], doubt: undefined }],
    ['may be HTTP/0.9', 'GET /old\r\n', { line: ['GET', '/old', '0.9'] }],
    ['may name an authority', 'CONNECT a:443 HTTP/1.1\r\n\r\n', { line: ['CONNECT', 'a:443', '1.1'] }],
    ['has a body of its length', `${LINE}content-length: 003\r\n\r\nabc`, { body: 'abc' }],
    [
      'has chunks and trailers',
      `${CHUNKED}A;x="y"\r\n0123456789\r\n1\r\n\n\r\n0\r\nT: 1\r\n\r\n`,
      { body: '0123456789\n', trailers: ['T', '1'] },
    ],
  ])('%s', ([, wire, message]) => {
    expect(parse(wire)).toMatchObject({ messages: [{ complete: true, ...message }] });
  });

  test('ends where the next begins', () => {
    const { messages } = parse(`${LINE}Content-Length: 1\r\n\r\na${CHUNKED}1\r\nb\r\n0\r\n\r\n${LINE}\r\n`);
    expect(messages.map(({ body }) => body)).toEqual(['a', 'b', '']);
  });

  test.for([
    `${LINE}Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n`,
    'POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n',
    `${LINE}Transfer-Encoding:\r\n chunked\r\n\r\n`,
    `${LINE}A: 1\r\n Content-Length: 5\r\n\r\n`,
    `${LINE}A: 1\nContent-Length: 5\r\n\r\n`,
  ])('is in doubt as %j', (wire) => {
    expect(parse(wire).messages[0]!.doubt).toBeTypeOf('string');
  });

  test.for<[string, string, number]>([
    ['\x16\x03\x01\x02\x00', 'tls_on_plain_port', 400],
    ['\0\0\0', 'invalid_request', 400],
    ['G(T / HTTP/1.1\r\n', 'invalid_request', 400],
    ['POST /\r\n', 'invalid_request', 400],
    ['GET a HTTP/1.1\r\n', 'invalid_request', 400],
    ['GET /a b HTTP/1.1\r\n', 'invalid_request', 400],
    ['GET /\x7f HTTP/1.1\r\n', 'invalid_request', 400],
    ['GET / http/1.1\r\n', 'invalid_request', 400],
    ['PRI * HTTP/2.0\r\n', 'invalid_request', 505],
    [`${LINE} A: 1\r\n`, 'invalid_request', 400],
    [`${LINE}A : 1\r\n`, 'invalid_request', 400],
    [`${LINE}: 1\r\n`, 'invalid_request', 400],
    [`${LINE}A: 1\r2\r\n`, 'invalid_request', 400],
    [`${LINE}A: \0\r\n`, 'invalid_request', 400],
    ...['', '+1', '-1', '0x1', '1 1', '1,1', '9007199254740993', '1\r\nContent-Length: 1'].map(
      (length): [string, string, number] => [`${LINE}Content-Length: ${length}\r\n\r\n`, 'invalid_request', 400],
    ),
    [`${LINE}Transfer-Encoding: chunked, gzip\r\n\r\n`, 'invalid_request', 400],
    [`${LINE}Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n`, 'invalid_request', 400],
    [`${LINE}Transfer-Encoding: chunked\r\nTransfer-Encoding:\r\n\r\n`, 'invalid_request', 400],
    [`${LINE}Transfer-Encoding: gzip, chunked\r\n\r\n`, 'invalid_request', 501],
    [`${LINE}Transfer-Encoding: \xa0chunked\r\n\r\n`, 'invalid_request', 501],
    ...[
      '\r\n',
      'g',
      '-1',
      '1 \r\n',
      '1\n',
      '1;a\n',
      '1;\r\n',
      '1;a="b\r\n',
      '1;a="b\\"\r\n',
      '1;\0',
      '1\r\nab',
      '1\r\na\n',
      'f'.repeat(14),
      '0'.repeat(33),
      '0\r\nT\r\n',
      '0\r\n\n',
    ].map((body): [string, string, number] => [CHUNKED + body, 'invalid_chunk', 400]),
  ])('is refused as %j', ([wire, cause, status]) => {
    expect(parse(wire).error).toMatchObject({ cause, status });
  });

  test.for([
    ['maxHttpHeaderSize', 25, `${LINE}A: 1\r\n\r\n`, 431],
    ['maxHttpHeaderSize', 8, 'GET /a\r\n', 414],
    ['maxHeaderCount', 2, `${LINE}A: 1\r\nB: 2\r\n\r\n`, 431],
    ['maxExtensionSize', 5, `${CHUNKED}1;a\r\nx\r\n0;bc\r\n\r\n`, 400],
    ['maxTrailerSize', 6, `${CHUNKED}0\r\nT: 1\r\n\r\n`, 400],
  ] as const)('may reach %s of %i, but not pass it', ([setting, limit, wire, status]) => {
    expect(parse(wire, { [setting]: limit })).toMatchObject({ messages: [{ complete: true }] });
    expect(parse(wire, { [setting]: -1 }).error).toBeUndefined();
    expect(parse(wire, { [setting]: limit - 1 }).error).toMatchObject({ setting, limit: limit - 1, status });
  });

  test('has its largest header blamed for its size, by name alone', () => {
    const { error } = parse(`${LINE}Cookie: ${'secret'.repeat(10)}\r\nAccept: anything\r\n\r\n`, {
      maxHttpHeaderSize: 100,
    });
    expect(error!.facts.header).toBe('Cookie');
    expect(JSON.stringify(error)).not.toContain('secret');
  });

  test('reads the same when it is large enough for the search for its end', () => {
    const value = 'v'.repeat(1100);
    expect(parse(`${LINE}A: ${value}\r\nContent-Length: 4\r\n\r\n\r\n\r\n`).messages).toMatchObject([
      { body: '\r\n\r\n' },
    ]);
  });

  test('is read on by a lenient parser, which notes the flaw', () => {
    const wire = `${LINE}A : 1\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1 \na\n0\n\n`;
    expect(parse(wire, { lenient: true }).messages).toMatchObject([
      { body: 'a', complete: true, flaw: expect.stringContaining('colon') },
    ]);
  });
});

test.for([
  ['GET / HTTP/1.0', undefined],
  ['GET / HTTP/1.1\r\nHost:', undefined],
  ['GET / HTTP/1.1\r\nHOST: [::1]:80', undefined],
  ['GET http://user@A:1/x HTTP/1.1\r\nHost: a:1', undefined],
  ['GET / HTTP/1.0\r\nExpect: wonders', undefined],
  ['GET / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nExpect: 100-Continue', undefined],
  ['GET / HTTP/1.1', 400],
  ['GET / HTTP/1.0\r\nHost: a\r\nHost: a', 400],
  ['GET / HTTP/1.1\r\nHost: a/b', 400],
  ['GET http://b/ HTTP/1.1\r\nHost: a', 400],
  ['GET / HTTP/1.1\r\nHost: a\r\nExpect: wonders', 417],
] as const)("a server's answer to %j is %s", ([text, status]) => {
  const head = new RequestParser().read(new Cursor(Buffer.from(`${text}\r\n\r\n`)));
  expect(checkRequest(head as RequestHead)?.status).toBe(status);
});
