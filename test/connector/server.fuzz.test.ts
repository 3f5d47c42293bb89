import { once } from 'node:events';
import { connect } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { RequestHandler } from '../../src/connector/index.js';
import { cutAt, cutPoints, damaged, validRequest } from '../http1/arbitraries.js';
import { read } from '../http1/read.js';
import { fuzzRuns } from '../support/fuzz.js';
import { doNothing, useConnector } from './harness.js';

const serve = useConnector();

const HANDLERS: RequestHandler[] = [
  (_req, res) => res.end('at once'),
  (_req, res) => setImmediate(() => res.end('later')),
  (req, res) => req.pipe(res),
  (req, res) => req.resume().on('end', () => res.end('after the body')),
  (req, res) => req.on('data', doNothing) && res.end('before the body'),
  (_req, res) => res.write('a', () => res.end('b')),
];

test('whatever is sent, and however it ends, the server answers in HTTP and every exchange closes', async () => {
  let handler = HANDLERS[0]!;
  let open = 0;
  const noTimers = { connectionTimeout: -1, halfCloseTimeout: -1 };
  const { server, port, errors, recording } = await serve(noTimers, (req, res) => {
    open++;
    res.on('close', () => open--);
    return handler(req, res);
  });

  const scenes = [damaged(validRequest), cutPoints, fc.constantFrom(...HANDLERS), fc.boolean()] as const;
  const property = fc.asyncProperty(...scenes, async (wire, points, chosen, reset) => {
    handler = chosen;
    let received = '';
    const client = connect({ port, host: '127.0.0.1', noDelay: true, allowHalfOpen: true }).on('error', doNothing);
    client.on('data', (chunk) => (received += chunk.toString('latin1')));
    const [socket] = await once(server, 'connection');
    const gone = Promise.all([socket, client].map((each) => new Promise((done) => each.on('close', done))));
    for (const part of cutAt(wire, points)) await nextTurn(client.write(part, 'latin1'));
    if (reset) client.resetAndDestroy();
    else client.end();
    await gone;
    await nextTurn();

    expect([open, errors]).toEqual([0, []]);
    const isOld = read('request', [wire]).messages.some(({ line }) => line[2] === '0.9' || line[0] === 'HEAD');
    if (!isOld) expect(read('GET', [received]).error).toBeUndefined();
  });
  await fc.assert(property, fuzzRuns(300));

  await recording.recorder.flush();
  // A time limit ends the property without waiting for its last run.
  await expect.poll(() => recording.list({ state: ['open'] })).toEqual([]);
  expect(recording.list({ cause: ['unknown', 'application_closed', 'network_error', 'handler_error'] })).toEqual([]);
});
