import { describe, expect, test } from 'vitest';
import { answer, client, get, head, request, response, server, serverCloses, watch } from './script.js';

const CHUNKED = 'Transfer-Encoding: chunked';
const next = [get('/next'), answer(202)];

describe('a gap', () => {
  test('inside a body of known length costs nothing', () => {
    const watched = watch([
      get(),
      server(head(200, 'Content-Length: 200002'), 'a'),
      server.gap(200_000),
      server('b'),
      ...next,
    ]);
    expect(watched).toMatchObject({
      calls: ['GET / 200', 'GET /next 202'],
      events: [{ type: 'gap', facts: { missingBytes: 200_000 } }],
    });
    expect(watched.exchanges[0]).toMatchObject({ responseBytes: 200_002, endedAt: expect.any(Number) });
  });

  test('inside one chunk costs nothing', () => {
    const { exchanges } = watch([
      client(request('POST /', CHUNKED), '9\r\nab'),
      client.gap(7),
      client('\r\n0\r\n\r\n'),
    ]);
    expect(exchanges).toMatchObject([{ requestBytes: 9, bodyEndedAt: expect.any(Number) }]);
  });

  test('across chunks loses the end of that response only', () => {
    const start = [get(), server(head(200, CHUNKED), '2\r\na'), server.gap(50), server(response(500))];
    expect(watch(start).state).toBe('unknown');
    const { calls, exchanges, state } = watch([...start, ...next]);
    expect([calls, state]).toEqual([['GET / 200', 'GET /next 202'], 'idle_keep_alive']);
    expect(exchanges[0]!.endedAt).toBeNull();
  });

  test('in place of a request gives its response to no other', () => {
    const { calls, exchanges } = watch([get('/a'), answer(), client.gap(30), answer(500), ...next]);
    expect(calls).toEqual(['GET /a 200', 'null null 500', 'GET /next 202']);
    expect(exchanges[1].facts).toEqual({ requestUnseen: true });
  });

  test('in both directions at once costs no later request, whichever is told first', () => {
    for (const hole of [
      [client.gap(30), server.gap(40)],
      [server.gap(40), client.gap(30)],
    ]) {
      expect(watch([get('/a'), answer(), ...hole, ...next, ...next]).calls).toEqual([
        'GET /a 200',
        'GET /next 202',
        'GET /next 202',
      ]);
    }
  });

  test('in place of a HEAD does not take the next response for its body', () => {
    const steps = [get('/a'), answer(), client.gap(30), server(head(200, 'Content-Length: 5000')), ...next, ...next];
    expect(watch(steps).calls).toEqual(['GET /a 200', 'null null 200', 'GET /next 202', 'GET /next 202']);
  });

  test('in place of a response gives its request no other’s', () => {
    expect(watch([get('/a'), server.gap(40), ...next]).calls).toEqual(['GET /a null', 'GET /next 202']);
  });

  test('in place of a 100 keeps the final status', () => {
    const steps = [
      client(request('PUT /', 'Content-Length: 1', 'Expect: 100-continue')),
      server.gap(25),
      client('x'),
      answer(201),
    ];
    expect(watch(steps).calls).toEqual(['PUT / 201']);
  });

  test('among pipelined requests ends the pairing', () => {
    expect(watch([get('/a'), get('/b'), server.gap(40), answer(404)]).calls).toEqual(['GET /a null', 'GET /b null']);
    expect(watch([client.gap(30), get('/b'), answer(500), get('/c'), answer(404)]).calls).toEqual([
      'null null 500',
      'GET /c null',
    ]);
  });

  test('inside an upload makes no request of its text', () => {
    const steps = [client(request('POST /', CHUNKED), '2\r\na'), client.gap(50), get('/no'), answer(201)];
    expect(watch(steps).calls).toEqual(['POST / 201']);
  });

  test('after every first line, as a short snap length leaves, keeps requests and statuses', () => {
    const snapped = [client('GET /a HTTP/1.1\r\nHo'), client.gap(90), server('HTTP/1.1 404 No\r\nDa'), server.gap(900)];
    const { calls, events, cause } = watch([...Array(50).fill(snapped).flat(), 5000, ...serverCloses]);
    expect(calls).toEqual(Array(50).fill('GET /a 404'));
    expect(events).toHaveLength(16);
    expect(cause).toBe('server_closed');
  });

  test('makes a guess of a reason that was given before it', () => {
    const steps = [get(), server(head(200, CHUNKED, 'Connection: close')), server.gap(50)];
    expect(watch([...steps, ...serverCloses]).cause).toBe('response_connection_close?');
    expect(watch([...steps, client.reset]).cause).toBe('client_reset');
  });

  test('is not counted as idle time', () => {
    const { record } = watch([get(), answer(), 4000, client.gap(30), server.gap(40), 4000, ...next]);
    expect(record.maxIdleMs).toBeNull();
  });
});

describe('a late join', () => {
  test('starts at the first request', () => {
    const watched = watch([server('the end of a body'), ...next, ...serverCloses], 'joined');
    expect(watched).toMatchObject({
      calls: ['GET /next 202'],
      facts: { joinedLate: true },
      record: { protocol: 'http/1.1' },
    });
  });

  test('keeps the status of a response alone', () => {
    expect(watch([answer(500), ...next], 'joined').calls).toEqual(['null null 500', 'GET /next 202']);
  });

  test('pairs nothing once an earlier response shows that the client pipelines', () => {
    const steps = [get('/a'), server('the end of a body'), get('/b'), answer(500)];
    expect(watch(steps, 'joined').calls).toEqual(['GET /a null', 'GET /b null']);
  });

  test('blames no timer for a silence that it did not see begin', () => {
    expect(watch([client('abc'), 9000, ...serverCloses], 'joined').cause).toBe('server_closed');
  });

  test('does not take its own count for the server’s cap', () => {
    const steps = [...Array(99).fill(next).flat(), get(), answer(200, 'Connection: close'), ...serverCloses];
    expect(watch(steps, 'joined').cause).toBe('response_connection_close');
  });

  test('knows TLS by its records', () => {
    expect(watch([server('\x17\x03\x03\x00\x02ab')], 'joined')).toMatchObject({
      state: 'upgraded',
      record: { protocol: 'tls' },
    });
  });
});

test.each([
  ['a gap hides the end of a response', [get(), server(head(200, CHUNKED)), server.gap(50)], 'answered'],
  ['a gap hides a whole response', [get(), server.gap(50)], 'pending'],
  ['a chunk is malformed', [get(), server(head(200, CHUNKED), 'zz\r\n')], 'cut'],
  ['the answer is not HTTP', [get(), server('SSH-2.0\r\n')], 'unanswered'],
])('where %s, only what was seen to fail has failed', (_, steps, outcome) => {
  expect(watch([...steps, ...serverCloses]).exchanges.map((exchange) => exchange.outcome)).toEqual([outcome]);
});
