import { describe, expect, test } from 'vitest';
import {
  answer,
  client,
  clientCloses,
  everySplit,
  get,
  head,
  request,
  response,
  server,
  serverCloses,
  watch,
  type Step,
} from './script.js';

const CHUNKED = 'Transfer-Encoding: chunked';
const post = (length: number, ...headers: string[]) =>
  client(request('POST /up', `Content-Length: ${length}`, ...headers));
const upgrade = get('/ws', 'Connection: Upgrade', 'Upgrade: websocket');

const CONVERSATIONS: Record<string, [steps: Step[], calls: string[], state: string]> = {
  'keep-alive': [[get('/a'), answer(), get('/b'), answer(404)], ['GET /a 200', 'GET /b 404'], 'idle_keep_alive'],
  pipelining: [
    [
      client(request('GET /a'), request('HEAD /b'), request('GET /c')),
      server(response(200), head(201, 'Content-Length: 9'), response(202)),
    ],
    ['GET /a 200', 'HEAD /b 201', 'GET /c 202'],
    'idle_keep_alive',
  ],
  'bodies that look like messages': [
    [
      post(request('GET /no').length),
      get('/no'),
      server(head(200, `Content-Length: ${response(500).length}`), response(500)),
    ],
    ['POST /up 200'],
    'idle_keep_alive',
  ],
  'chunks, extensions and trailers': [
    [
      client(request('POST /a', CHUNKED), '3;x=y\r\nabc\r\n0\r\nSum: 1\r\n\r\n'),
      server(head(200, CHUNKED), '1\r\na\r\n0\r\n\r\n'),
    ],
    ['POST /a 200'],
    'idle_keep_alive',
  ],
  'interim responses': [
    [post(2, 'Expect: 100-continue'), server(head(100)), client('ab'), server(head(103), response(201))],
    ['POST /up 201'],
    'idle_keep_alive',
  ],
  'statuses without a body': [
    [get('/a'), server(head(204)), get('/b'), server(head(304, 'Content-Length: 50')), get('/c')],
    ['GET /a 204', 'GET /b 304', 'GET /c null'],
    'awaiting_response',
  ],
  'an upgrade': [
    [upgrade, server(head(101, 'Upgrade: websocket'), response(200)), get('/no')],
    ['GET /ws 101'],
    'upgraded',
  ],
  'a declined upgrade with a request behind it': [
    [upgrade, get('/b'), answer(426), answer()],
    ['GET /ws 426', 'GET /b 200'],
    'idle_keep_alive',
  ],
  'a tunnel that is used before it is granted': [
    [client(request('CONNECT b:80'), request('GET /no')), server(head(200), response(404))],
    ['CONNECT b:80 200'],
    'upgraded',
  ],
  'a PROXY header, version 1': [
    [client('PROXY TCP4 10.0.0.1 10.0.0.2 1 2\r\n', request('GET /')), answer()],
    ['GET / 200'],
    'idle_keep_alive',
  ],
  'a PROXY header, version 2': [
    [client('\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x04abcd', request('GET /')), answer()],
    ['GET / 200'],
    'idle_keep_alive',
  ],
  'an unfinished head': [[get(), answer(), client('GET /b HTTP/1.1\r\nHo')], ['GET / 200'], 'reading_head'],
  'an unfinished body': [[post(200), client('ab')], ['POST /up null'], 'reading_body'],
  'an unfinished response': [[get(), server(head(200, CHUNKED), '1\r\na\r\n')], ['GET / 200'], 'streaming'],
  'an answer before the body': [[post(200), client('ab'), answer()], ['POST /up 200'], 'swallowing'],
  'a body that is swallowed': [
    [post(4), client('ab'), answer(), client('cd'), get('/b')],
    ['POST /up 200', 'GET /b null'],
    'awaiting_response',
  ],
  'junk that is answered': [[client('\x00\x01 what\r\n'), answer(400)], ['null null 400'], 'idle_keep_alive'],
  'another protocol': [[client('*1\r\n$4\r\nPING\r\n'), server('+PONG\r\n'), get('/no')], [], 'upgraded'],
  'a server that speaks first': [[server('220 mail ready\r\n'), get('/no')], ['GET /no null'], 'upgraded'],
  'HTTP/2': [[client('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), server('\0\0\0\x04\0\0\0\0\0')], [], 'awaiting_first_byte'],
};

describe.each(Object.entries(CONVERSATIONS))('%s', (_, [steps, calls, state]) => {
  test('is followed', () => expect(watch(steps)).toMatchObject({ calls, state }));

  test('reads the same wherever the packets are cut', () => {
    const whole = JSON.stringify(watch(steps));
    for (const split of everySplit(steps)) expect(JSON.stringify(watch(split))).toBe(whole);
  });
});

test('records the times and sizes of an exchange', () => {
  const steps = [
    5,
    client('POST /up HT'),
    10,
    client('TP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\na'),
    20,
    client('bc'),
    30,
  ];
  const { exchanges, record } = watch([...steps, server(head(200, CHUNKED)), 40, server('2\r\nok\r\n0\r\n\r\n')]);
  const at = (offset: number) => record.openedAt + offset;
  expect(exchanges).toMatchObject([
    {
      startedAt: at(5),
      parsedAt: at(15),
      bodyEndedAt: at(35),
      committedAt: at(65),
      endedAt: at(105),
      decidedAt: at(105),
    },
  ]);
  expect(exchanges).toMatchObject([{ requestBytes: 3, requestLength: 3, responseBytes: 2, refusal: null }]);
  expect(record).toMatchObject({ protocol: 'http/1.1', bytesToServer: 52, bytesToClient: 61 });
});

test('keeps the counts of unfinished bodies current', () => {
  const { exchanges } = watch([
    post(200),
    client('ab'),
    client('c'),
    server(head(200, 'Content-Length: 9')),
    server('x'),
  ]);
  expect(exchanges).toMatchObject([{ requestBytes: 3, responseBytes: 1, responseLength: 9 }]);
});

test('tells a request that was sent to the wrong port why it failed', () => {
  const { exchanges, cause } = watch([get(), server('SSH-2.0-x\r\n'), server.reset]);
  expect([cause, exchanges[0].facts]).toMatchObject([
    'invalid_response',
    { detail: 'the response does not begin with a status line' },
  ]);
});

test('names the protocol only once a message has shown it', () => {
  const protocolOf = (...steps: Step[]) => watch(steps).record.protocol;
  expect(protocolOf(client('SSH-2.0-x\r\n'), server('SSH-2.0-y\r\n'))).toBe('ssh');
  expect(protocolOf(client('\x01hello\n'), server('\x02welcome\n'))).toBe('unknown');
  expect(protocolOf(client('GET / HTTP/1.0\r\n\r\n'))).toBe('http/1.0');
  expect(protocolOf(client('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'))).toBe('http/2');
});

test('shows who is not reading, and who has not closed', () => {
  const download = [get(), server(head(200, 'Content-Length: 99'))];
  expect(watch([...download, client.stopsReading]).record.wait).toMatchObject({ state: 'write_blocked', on: 'client' });
  expect(watch([...download, client.stopsReading, client.readsAgain]).state).toBe('streaming');
  expect(watch([get(), answer(), client.fin]).record).toMatchObject({
    closedAt: null,
    wait: { state: 'half_closed', on: 'server' },
  });
});

test('records how long a client waited in vain for a 100', () => {
  const expecting = post(2, 'Expect: 100-continue');
  const continues = (...steps: Step[]) => watch(steps).events.map(({ facts }) => facts);
  expect(continues(expecting, 1000, client('ab'), server(head(100)), answer())).toEqual([
    { sent: false, tookMs: 1000 },
  ]);
  expect(continues(expecting, 3, server(head(100)), client('ab'))).toEqual([{ sent: true, tookMs: 3 }]);
  expect(continues(expecting, client('ab'), answer())).toEqual([]);
});

test('follows a client that leaves out a body which was declined', () => {
  const { calls } = watch([post(500, 'Expect: 100-continue'), answer(401), get('/b'), answer()]);
  expect(calls).toEqual(['POST /up 401', 'GET /b 200']);
});

test('measures the silence before the close of an upgraded connection', () => {
  const { record } = watch([upgrade, server(head(101)), 10, client('x'), 700, server('y'), 1000, ...clientCloses]);
  expect(record.ending).toMatchObject({ cause: 'client_closed', state: 'upgraded', silenceMs: 1000 });
});

test('pairs 1,024 pipelined requests with their responses, and only counts more', () => {
  const burst = (count: number) =>
    watch([client(request('GET /').repeat(count)), server(response(200).repeat(count)), ...serverCloses]);
  expect(burst(1024).calls).toEqual(Array(1024).fill('GET / 200'));
  expect(burst(1025)).toMatchObject({
    calls: Array(1025).fill('GET / null'),
    cause: 'server_closed',
    events: [{ type: 'gap' }],
  });
});
