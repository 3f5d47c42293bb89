import { describe, expect, test } from 'vitest';
import { chunkOpening, lastChunk, responseHeadText } from '../../src/http1/index.js';
import { readEveryWay } from './read.js';

const OK = 'HTTP/1.1 200 OK\r\n';

describe('a response, wherever it is cut,', () => {
  test.for<[string, string, string, object]>([
    [
      'may lack a reason',
      'GET',
      'HTTP/1.0 299\r\nContent-Length: 0\r\n\r\n',
      { line: ['1.0', 299, ''], complete: true },
    ],
    [
      'may repeat an equal length',
      'GET',
      `${OK}Content-Length: 1\r\nContent-Length: 1\r\n\r\na`,
      { body: 'a', complete: true },
    ],
    ['runs to the close without a length', 'GET', `${OK}\r\n${OK}`, { body: OK, complete: false }],
    [
      'runs to the close in another coding',
      'GET',
      `${OK}Transfer-Encoding: gzip\r\nContent-Length: 1\r\n\r\nab`,
      { body: 'ab' },
    ],
    ['has no body for HEAD', 'HEAD', `${OK}Content-Length: 5\r\n\r\n`, { complete: true }],
    ['has no body for 304', 'GET', 'HTTP/1.1 304 Same\r\nTransfer-Encoding: chunked\r\n\r\n', { complete: true }],
    ['becomes a tunnel at 101', 'GET', 'HTTP/1.1 101 Go\r\n\r\n\x81\x00', { body: '\x81\x00', complete: false }],
    ['becomes a tunnel for CONNECT', 'CONNECT', `${OK}Content-Length: 0\r\n\r\nab`, { body: 'ab' }],
  ])('%s', ([, method, wire, message]) => {
    expect(readEveryWay(method, wire)).toMatchObject({ messages: [message] });
  });

  test('follows its interim responses, and reads as it was written', () => {
    const final = responseHeadText(200, 'OK', ['Transfer-Encoding', 'chunked']);
    const wire = `${responseHeadText(103, 'Hints', [])}${final}${chunkOpening(17)}${'x'.repeat(17)}\r\n${lastChunk(['T', '1'])}`;
    expect(readEveryWay('GET', wire).messages).toMatchObject([
      { line: ['1.1', 103, 'Hints'], complete: true },
      { body: 'x'.repeat(17), trailers: ['T', '1'], complete: true },
    ]);
  });

  test.for([
    'SSH-2.0',
    'HTTP/2 200\r\n',
    'HTTP/1.1 20 OK\r\n',
    'HTTP/1.1 2000\r\n',
    'HTTP/1.1 200 O\0K\r\n',
    `${OK}No colon\r\n`,
    `${OK}Content-Length: 1, 2\r\n\r\n`,
  ])('is refused as %j', (wire) => {
    expect(readEveryWay('GET', wire).error).toMatchObject({ cause: 'invalid_response', status: 502 });
  });
});
