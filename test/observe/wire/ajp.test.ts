import { expect, test } from 'vitest';
import * as ajp from '../../../src/ajp/index.js';
import { answer, client, clientCloses, everySplit, server, serverCloses, watch } from './script.js';

const forward = (method: string, target: string, ...headers: string[]) =>
  client(
    ajp.encodeForwardRequest({
      method,
      target,
      protocol: 'HTTP/1.1',
      serverPort: 80,
      secure: false,
      headers,
      secret: 'hush',
    }),
  );
const reply = (status: number, end = ajp.END_AND_REUSE) =>
  server(ajp.encodeResponseHead({ status, reason: '', headers: [] }), ajp.encodeResponseBody(Buffer.from('ok')), end);
const body = (text: string) => client(ajp.encodeRequestBody(Buffer.from(text)));
const call = server(ajp.encodeGetBody(8186));

const CONVERSATION = [
  [client(ajp.CPING), server(ajp.CPONG), forward('GET', '/a'), reply(200)],
  [forward('POST', '/length', 'Content-Length', '5'), body('abc'), call, body('de'), reply(201)],
  [
    forward('PUT', '/chunked', 'Transfer-Encoding', 'chunked'),
    call,
    body('abcd'),
    call,
    client(ajp.END_OF_BODY),
    reply(202),
  ],
  [forward('POST', '/unread', 'Content-Length', '9000'), reply(401), body('late')],
  [forward('GET', '/b'), reply(404)],
].flat();

test('follows pings, requests and each kind of body', () => {
  const watched = watch(CONVERSATION);
  expect(watched).toMatchObject({
    calls: ['GET /a 200', 'POST /length 201', 'PUT /chunked 202', 'POST /unread 401', 'GET /b 404'],
    state: 'idle_keep_alive',
    events: [{ type: 'ping' }],
    record: { protocol: 'ajp/1.3' },
  });
  expect(watched.exchanges.map(({ requestBytes }) => requestBytes)).toEqual([0, 5, 4, 0, 0]);
  expect(JSON.stringify(watched)).not.toContain('hush');
});

test('reads the same wherever the packets are cut', () => {
  const whole = JSON.stringify(watch(CONVERSATION));
  for (const split of everySplit(CONVERSATION)) expect(JSON.stringify(watch(split))).toBe(whole);
});

test('waits on the client for a body only once the server has called for it', () => {
  const begun = [forward('POST', '/', 'Content-Length', '5'), body('abc')];
  expect(watch(begun).state).toBe('awaiting_response');
  expect(watch([...begun, call]).state).toBe('reading_body');
  expect(watch([...begun, 3000, ...serverCloses])).toMatchObject({ cause: 'server_aborted', facts: {} });
});

test('names the cause of a close', () => {
  const asked = forward('GET', '/');
  expect(watch([asked, reply(200, ajp.END_AND_CLOSE), ...clientCloses]).cause).toBe('response_connection_close');
  expect(watch([asked, reply(403, ajp.END_AND_CLOSE), ...serverCloses]).cause).toBe('ajp_refused?');
  expect(watch([asked, reply(403), ...clientCloses]).cause).toBe('client_closed');
  expect(watch([asked, reply(200), 2000, ...serverCloses]).cause).toBe('keep_alive_timeout?');
  expect(watch([asked, answer(400), ...clientCloses]).cause).toBe('invalid_request');
});

test('starts again at the next request after a gap or a late join', () => {
  const next = [forward('GET', '/next'), reply(202)];
  expect(watch([forward('GET', '/a'), server.gap(9), reply(500), ...next]).calls).toEqual([
    'GET /a null',
    'GET /next 202',
  ]);
  expect(watch([reply(500), ...next], 'joined').calls).toEqual(['null null 500', 'GET /next 202']);
});
