import { expect, test } from 'vitest';
import { explainClose } from '../../../src/model/causes.js';
import type { Facts } from '../../../src/model/facts.js';
import {
  answer,
  client,
  clientCloses,
  get,
  head,
  request,
  response,
  server,
  serverCloses,
  watch,
  type Step,
} from './script.js';

const CLOSE = 'Connection: close';
const served = [get(), 2, answer()];
const hinted = [get(), 2, answer(200, 'Keep-Alive: timeout=5')];
const post = (length: number, ...headers: string[]) =>
  client(request('POST /', `Content-Length: ${length}`, ...headers));
const partly = [get(), server(head(200, 'Content-Length: 10'), 'abc')];
const trickle = Array.from({ length: 10 }, () => [200, client('x')]).flat();
const cookie = `Cookie: ${'c'.repeat(20_000)}`;
const crossed = { requestCrossed: true };
const short = { mismatch: { side: 'client', declared: 200, actual: 2 } } as const;

/** A question mark is an inferred cause. The facts are all of them, but for `detail`. */
const CLOSES: [name: string, steps: Step[], cause: string, facts?: Facts][] = [
  ['the client closes while idle', [...served, 5000, ...clientCloses], 'client_closed'],
  ['a health check connects and resets', [client.reset], 'client_reset'],
  ['the request says close', [get('/', CLOSE), answer(), ...serverCloses], 'request_connection_close'],
  [
    'the client acts first on a response that says close',
    [get(), answer(200, CLOSE), client.reset],
    'response_connection_close',
  ],
  ['the server ignores a request to close', [get('/', CLOSE), answer(), 5000, ...serverCloses], 'keep_alive_timeout?'],
  ['HTTP/1.0', [client('GET / HTTP/1.0\r\n\r\n'), answer(), ...serverCloses], 'http10_no_keep_alive'],
  ['HTTP/0.9', [client('GET /\r\n'), server('<html>'), ...serverCloses], 'http09'],
  ['a body that a close ends', [get(), server(head(200), 'abc'), ...serverCloses], 'response_not_delimited'],
  ['such a body is reset', [get(), server(head(200), 'abc'), server.reset], 'server_aborted'],
  ['a dropping status', [get(), answer(503, CLOSE), ...serverCloses], 'status_drops_connection?', { status: 503 }],
  ['a dropping status that kept the connection', [get(), answer(503), 9, ...clientCloses], 'client_closed'],
  [
    'a usual cap',
    [...Array(99).fill(served).flat(), get(), answer(200, CLOSE), ...serverCloses],
    'max_keep_alive_requests?',
    { limit: 100 },
  ],
  [
    'a cap that was counted down',
    [get(), answer(200, 'Keep-Alive: max=1'), get(), answer(200, CLOSE), ...serverCloses],
    'max_keep_alive_requests?',
    { limit: 2 },
  ],
  [
    'a declined upload',
    [post(9, 'Expect: 100-continue'), answer(401, CLOSE), ...serverCloses],
    'expectation_refused?',
    { status: 401 },
  ],

  ['no first byte', [2000, ...serverCloses], 'connection_timeout?'],
  ['a 408 before any request', [2000, answer(408, CLOSE), ...serverCloses], 'connection_timeout?', { status: 408 }],
  ['a close at once', [1, ...serverCloses], 'server_closed'],
  ['a head that stops', [client('GET / HT'), 2000, ...serverCloses], 'header_timeout?'],
  [
    'a head that stops and gets 408',
    [client('GET / HTTP/1.1\r\nHo'), 2000, answer(408, CLOSE), ...serverCloses],
    'header_timeout',
    { status: 408 },
  ],
  ['an idle close', [...served, 1500, ...serverCloses], 'keep_alive_timeout?'],
  ['an idle close at the advertised time', [...hinted, 5000, ...serverCloses], 'keep_alive_timeout?'],
  ['an idle close well before the advertised time', [...hinted, 2000, ...serverCloses], 'server_closed'],
  ['an idle close sooner than was once allowed', [...served, 9000, ...served, 2000, ...serverCloses], 'server_closed'],
  ['an idle reset', [...served, 60_000, server.reset], 'server_reset'],
  [
    'a steady upload that gets 408',
    [post(200), ...trickle, 50, answer(408, CLOSE), ...serverCloses],
    'request_timeout?',
    { status: 408, unreadBytes: 190 },
  ],
  ['a client that does not read', [...partly, client.stopsReading, 3000, server.reset], 'write_timeout?'],

  [
    'a request just before an idle close',
    [...hinted, 4990, get(), 20, ...serverCloses],
    'keep_alive_timeout?',
    crossed,
  ],
  [
    'a request just after an idle close',
    [...served, 5000, server.fin, 3, get(), server.reset],
    'keep_alive_timeout?',
    crossed,
  ],
  ['a request on a forgotten connection', [...served, 400_000, get(), 1, server.reset], 'server_reset?', crossed],
  ['a request after an unannounced close', [...served, server.fin, get(), server.reset], 'server_closed', crossed],
  [
    'a request that TCP shows to have crossed',
    [...served, get(), server.crossingFin, client.fin],
    'server_closed',
    crossed,
  ],
  [
    'a request after an announced close',
    [get(), answer(200, CLOSE), server.fin, get(), server.reset],
    'response_connection_close',
  ],
  ['a crash in a first request', [get(), ...serverCloses], 'server_aborted'],
  ['a crash late in a later request', [...served, 5000, get(), 3000, ...serverCloses], 'server_aborted'],
  ['a crash long before the advertised time', [...hinted, 500, get(), 2, ...serverCloses], 'server_aborted'],
  [
    'a crash after a 100',
    [...served, 5000, post(9, 'Expect: 100-continue'), server(head(100)), ...serverCloses],
    'server_aborted',
  ],
  [
    'a response that says close and is cut',
    [get(), server(head(200, CLOSE, 'Content-Length: 9')), ...serverCloses],
    'server_aborted',
    { mismatch: { side: 'server', declared: 9, actual: 0 } },
  ],

  ['the client leaves inside its body', [post(200), client('ab'), ...clientCloses], 'client_aborted', short],
  ['the client gives up waiting', [get(), 3000, ...clientCloses], 'client_aborted'],
  ['the client has left when the answer comes', [get(), client.fin, 500, answer(), client.reset], 'client_aborted'],
  ['the client half-closes and is answered', [get(), client.fin, 500, answer(), server.fin], 'client_closed'],
  ['the client half-closes and is not', [get(), ...clientCloses], 'client_aborted?'],
  [
    'the client half-closes after saying close',
    [get('/', CLOSE), client.fin, answer(), server.fin],
    'request_connection_close',
  ],
  ['the client leaves a response', [...partly, ...clientCloses], 'client_aborted'],

  [
    'a refused upload',
    [post(20_000), client('abcde'), answer(413, CLOSE), client('fg'), server.reset],
    'status_drops_connection?',
    { status: 413, unreadBytes: 19_995 },
  ],
  [
    'a refused upload that is read to its end',
    [post(4), client('ab'), answer(413, CLOSE), client('cd'), ...serverCloses],
    'status_drops_connection?',
    { status: 413 },
  ],
  [
    'a short request that the server times out',
    [post(200), client('ab'), 2000, ...serverCloses],
    'read_timeout?',
    short,
  ],
  [
    'a short request that gets 408',
    [post(200), client('ab'), 2000, answer(408, CLOSE), ...serverCloses],
    'read_timeout?',
    { status: 408, ...short },
  ],
  [
    'a short request that its client gives up',
    [post(200), client('ab'), 2000, ...clientCloses],
    'client_aborted',
    short,
  ],
  [
    'an upload that the server held up',
    [post(200), client('ab'), server.stopsReading, 2000, client.reset],
    'client_aborted',
  ],
  [
    'a long response',
    [get(), server(response(200), 'xy'), server('z'), ...clientCloses],
    'invalid_response?',
    { mismatch: { side: 'server', declared: 2, actual: 5 } },
  ],
  [
    'a short response',
    [...partly, 5000, ...serverCloses],
    'server_aborted',
    { mismatch: { side: 'server', declared: 10, actual: 3 } },
  ],
  ['a response that is cut', [...partly, server.reset], 'server_aborted'],

  [
    'a large head and 431',
    [get('/', cookie), answer(431, CLOSE), ...serverCloses],
    'header_too_large',
    { status: 431, header: 'Cookie' },
  ],
  [
    '431 before the head ends',
    [client(`GET / HTTP/1.1\r\nHost: a\r\n${cookie}`), answer(431, CLOSE), server.reset],
    'header_too_large',
    { status: 431, header: 'Cookie' },
  ],
  [
    'a large head and 400',
    [get('/', cookie), answer(400, CLOSE), ...serverCloses],
    'header_too_large?',
    { status: 400, header: 'Cookie' },
  ],
  [
    'a head past our own limit',
    [get('/', ...Array(20).fill(cookie)), answer(400, CLOSE), ...serverCloses],
    'header_too_large?',
    { status: 400, header: 'Cookie' },
  ],
  ['a large head that is accepted', [get('/', cookie), answer(), ...clientCloses], 'client_closed'],
  [
    'a flaw that is refused',
    [get('/', 'A : 1'), answer(400, CLOSE), ...serverCloses],
    'invalid_request',
    { status: 400, header: 'A' },
  ],
  ['a flaw that is tolerated', [get('/', 'A : 1'), answer(200, CLOSE), ...serverCloses], 'response_connection_close'],
  [
    'junk, a half-close and 400',
    [client('\x01\x02\r\n'), client.fin, answer(400, CLOSE), server.fin],
    'invalid_request',
    { status: 400 },
  ],
  ['junk and no answer', [client('\x01\x02\r\n'), ...serverCloses], 'server_closed'],
  [
    'a bad chunk',
    [client(request('POST /', 'Transfer-Encoding: chunked'), 'zz\r\n'), answer(400, CLOSE), ...serverCloses],
    'invalid_chunk',
    { status: 400 },
  ],
  ['an answer that is not HTTP', [get(), server('SSH-2.0\r\n'), ...clientCloses], 'invalid_response?'],
];

test.each(CLOSES)('%s', (_, steps, cause, facts = {}) => {
  const watched = watch(steps);
  expect(watched.record.closedAt).not.toBeNull();
  expect(watched.cause).toBe(cause);
  expect({ ...watched.facts, detail: undefined }).toEqual(facts);
});

test('the first FIN says who closed, and what it was waiting for', () => {
  const { ending } = watch([...served, 1500, server.fin, 20, client.reset]).record;
  expect(ending).toMatchObject({ by: 'server', how: 'fin', state: 'idle_keep_alive', waitedMs: 1500 });
});

test('a refused connection is the server’s reset, and an unanswered one is nobody’s', () => {
  const endingOf = (code: string) => watch([(decoder) => decoder.connectFailed(code)], 'connecting').record.ending;
  expect(endingOf('ECONNREFUSED')).toMatchObject({ cause: 'connect_failed', by: 'server', how: 'rst' });
  expect(endingOf('ETIMEDOUT')).toMatchObject({ cause: 'connect_failed', by: 'unknown', how: 'none' });
});

test.each<[Step[], string]>([
  [[post(200), client('ab'), 500, answer(408, CLOSE)], 'come from the client for 500 ms inside the body of request 1'],
  [[client('GET / HTTP/1.1\r\nHo'), 2000, answer(408, CLOSE)], 'still incomplete after 2.0 s'],
  [[2000, answer(408, CLOSE)], 'after 2.0 s without a byte'],
  [[...served, 5000, server.fin, get()], 'after 5.0 s idle following request 1:'],
])('a sentence gives the wait that ran out, and not what followed it (%#)', (steps, words) => {
  expect(explainClose(watch([...steps, ...serverCloses]).record)).toContain(words);
});
