// The edges of each rule, played against the real Tomcat and the connector side by side.
import { afterAll, beforeAll, describe, test } from 'vitest';
import { get, post, useConnector } from '../connector/harness.js';
import { CASES, type Step } from '../support/tomcat/cases.js';
import { play } from '../support/tomcat/play.js';
import { startTomcat, type Tomcat } from './support/tomcat.js';

const SETTINGS = { maxSwallowSize: 1000, maxHeaderCount: 5, maxTrailerSize: 100, restrictedUserAgents: 'Old.*' };
const EXPECT = 'Expect: 100-continue\r\n';
const chunked = (body: string) => post('/count', 'chunked') + body;
const oneChunk = (size: number) => `${size.toString(16)}\r\n${'x'.repeat(size)}\r\n0\r\n\r\n`;
const head = (size: number) => get('/', `X: ${'x'.repeat(size - get('/', 'X: \r\n').length)}\r\n`);

/** What is sent, and the answer as `responses / connection`. A second answer is the connector's, where it differs. */
const EDGES: [name: string, send: Step[], tomcat: string, ours?: string][] = [
  ['close in a list, in any case', [get('/', 'Connection: TE, CLOSE\r\n')], '200 close / closed'],
  ['close in a second header', [get('/', 'Connection: keep-alive\r\nConnection: close\r\n')], '200 close / closed'],
  ['a token that only contains close', [get('/', 'Connection: closed\r\n')], '200 / open'],
  ['HTTP/1.1 that asks for keep-alive', [get('/', 'Connection: keep-alive\r\n')], '200 keep-alive / open'],
  ['HTTP/1.0 with both tokens', ['GET / HTTP/1.0\r\nConnection: keep-alive, close\r\n\r\n'], '200 close / closed'],
  ['HTTP/1.0 with no Host', ['GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n'], '200 keep-alive / open'],
  ['HTTP/1.0 HEAD of a stream', ['HEAD /stream HTTP/1.0\r\nConnection: keep-alive\r\n\r\n'], '200 keep-alive / open'],
  ['HTTP/1.0 with Expect', [`POST /count HTTP/1.0\r\n${EXPECT}Content-Length: 1\r\n\r\na`], '200 close / closed'],
  ['HTTP/1.2', ['GET / HTTP/1.2\r\nHost: a\r\n\r\n'], '505 / closed', '505 close / closed'],
  ['a version in lower case', ['GET / http/1.1\r\nHost: a\r\n\r\n'], '400 close / closed'],
  ['a restricted user agent', [get('/stream', 'User-Agent: Old/1\r\n')], '200 close / closed'],
  ['status 205', [get('/close-writer/205') + get()], '205, 200 / open'],
  ['status 414', [get('/status/414')], '414 close / closed'],
  ['status 431', [get('/status/431')], '431 / open'],
  ['status 501', [get('/status/501')], '501 close / closed'],
  ['status 504', [get('/status/504')], '504 / open'],
  ['a request behind a closing response', [get('/status/400') + get()], '400 close / closed'],
  ['pipelined requests and then FIN', [get() + get(), 'FIN'], '200, 200 / closed'],
  ['FIN inside a head', ['GET / HTTP/1.1\r\nHo', 'FIN'], ' / closed'],
  ['FIN inside a body that is read', [`${post('/count', 5)}ab`, 'FIN'], '400 close / closed'],
  ['FIN inside a body that is not read', [`${post('/', 5)}ab`, 'FIN'], '200 / closed'],
  ['unread body of maxSwallowSize', [post('/', 1000), ['x', 1000], get()], '200, 200 / open'],
  ['unread body one past it', [post('/', 1001), ['x', 1001]], '200 close / closed'],
  ['unread chunks of maxSwallowSize', [post('/', 'chunked') + oneChunk(1000) + get()], '200, 200 / open'],
  ['unread chunks one past it', [post('/', 'chunked') + oneChunk(1001) + get()], '200 / closed'],
  ['a bad chunk that is not read', [`${post('/', 'chunked')}zz\r\n`], '200 / closed'],
  ['Expect, 200 and the body unread', [post('/', 1, EXPECT), 50, 'a', get()], '100, 200, 200 / open'],
  ['Expect, 302 and the body unread', [post('/status/302', 1, EXPECT)], '100, 302 close / closed'],
  ['Expect, 401 and the body sent at once', [`${post('/status/401', 1, EXPECT)}a`], '100, 401 close / closed'],
  ['Expect, 401 and no body', [post('/status/401', 0, EXPECT)], '100, 401 / open'],
  ['Expect in another case', [`${post('/count', 1, 'Expect: 100-Continue\r\n')}a`], '100, 200 / open'],
  [
    'Content-Length and chunks',
    [post('/count', 'chunked', 'Content-Length: 2\r\n') + oneChunk(1) + get()],
    '200 close / closed',
  ],
  ['two equal lengths', [`${post('/count', 1, 'Content-Length: 1\r\n')}a`], '400 close / closed'],
  ['a signed length', ['POST /count HTTP/1.1\r\nHost: a\r\nContent-Length: +1\r\n\r\na'], '400 close / closed'],
  ['chunked twice', [post('/count', 'chunked', 'Transfer-Encoding: chunked\r\n') + oneChunk(1)], '400 close / closed'],
  ['the identity coding', [get('/', 'Transfer-Encoding: identity\r\n')], '501 close / closed'],
  [
    'chunks in HTTP/1.0',
    [`POST /count HTTP/1.0\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\n\r\n${oneChunk(1)}`],
    '400 close / closed',
  ],
  ['a chunk line that ends in LF', [chunked('1\na\r\n0\r\n\r\n')], '400 close / closed'],
  ['a space after a chunk size', [chunked('1 \r\na\r\n0\r\n\r\n')], '400 close / closed'],
  ['trailers past maxTrailerSize', [chunked(`0\r\nT: ${'x'.repeat(200)}\r\n\r\n`)], '400 close / closed'],
  ['lines that end in LF', ['GET / HTTP/1.1\nHost: a\n\n'], '200 / open'],
  ['a folded header', [get('/', 'X: a\r\n b\r\n')], '200 / open'],
  ['several spaces in the first line', ['GET  /  HTTP/1.1\r\nHost: a\r\n\r\n'], '200 / open'],
  ['a control character in a value', [get('/', 'X: a\x01\r\n')], '400 close / closed'],
  ['a head of maxHttpHeaderSize', [head(8192)], '200 / open'],
  ['a head one past it', [head(8193)], '400 close / closed', '431 close / closed'],
  ['maxHeaderCount headers', [get('/', 'X: 1\r\n'.repeat(4))], '200 / open'],
  ['one header more', [get('/', 'X: 1\r\n'.repeat(5))], '400 close / closed', '431 close / closed'],
  ['an empty Host', ['GET / HTTP/1.1\r\nHost:\r\n\r\n'], '200 / open'],
  ['a Host with a path', ['GET / HTTP/1.1\r\nHost: a/b\r\n\r\n'], '400 close / closed'],
  ['a target for another host', [get('http://b/')], '400 close / closed'],
  ['brackets in a query', [get('/?a[b]=c')], '400 close / closed', '200 / open'],
  ['OPTIONS *', ['OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n'], '200 / open'],
  ['CONNECT', ['CONNECT a:80 HTTP/1.1\r\nHost: a:80\r\n\r\n'], '501 close / closed'],
  ['an upgrade that nothing takes', [get('/', 'Connection: Upgrade\r\nUpgrade: websocket\r\n')], '200 / open'],
];

const serve = useConnector();
let tomcat: Tomcat;
let connectorPort: number;
beforeAll(async () => {
  tomcat = await startTomcat(SETTINGS);
  connectorPort = (await serve(SETTINGS)).port;
  await play(CASES[0]!, tomcat.port); // The first request loads classes, and is slow.
});
afterAll(() => tomcat?.stop());

async function answerOf(port: number, send: Step[], expected: string) {
  const responses = expected.split(' / ')[0]!.split(', ').filter(Boolean);
  const { answer } = await play(
    { send, watch: expected.endsWith('closed') ? 10_000 : 200, tomcat: { responses, connection: 'open' } },
    port,
  );
  return `${answer.responses.join(', ')} / ${answer.connection}`;
}

describe('the connector answers as Tomcat does, or differs on purpose', () => {
  test.concurrent.for(EDGES)('%s', async ([, send, theirs, ours = theirs], { expect }) => {
    const answers = await Promise.all([answerOf(tomcat.port, send, theirs), answerOf(connectorPort, send, ours)]);
    expect(answers).toEqual([theirs, ours]);
  });
});
