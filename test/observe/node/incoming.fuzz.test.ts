import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fuzzRuns } from '../../support/fuzz.js';
import { TLS } from '../../support/tls.js';
import { eventually, get, post, send, startProgram } from './harness.js';

/** None of these routes closes anything. */
const request = fc.constantFrom(
  ...['/', '/slow', '/hang', '/stream', '/close', '/undelimited'].map((path) => get(path)),
  ...['/', '/read', '/echo', '/refuse'].map((path) => `${post(path, 5)}hello`),
  `${post('/read', 2, 'Expect: 100-continue\r\n')}hi`,
  'POST /echo HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n',
  'GET / HTTP/1.0\r\n\r\n',
  'CONNECT test:1 HTTP/1.1\r\n\r\n',
  'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n',
  '\0\r\n',
);

const visit = fc.record({
  requests: fc.array(request, { maxLength: 4 }),
  share: fc.oneof(fc.constant(1), fc.double({ min: 0, max: 1, noNaN: true })),
  turns: fc.nat(5),
  leave: fc.constantFrom('end', 'destroy', 'resetAndDestroy'),
});

test('clients that leave at any byte get one close each, with a cause that is not the application', async () => {
  const app = startProgram(['servers.mjs'], { env: { TLS: JSON.stringify(TLS.server) } });
  const { plain } = await app.printed('ports');
  const { seed, numRuns } = fuzzRuns(300);
  const visits = fc.sample(visit, { seed, numRuns: Math.min(numRuns, 10_000) });

  for (const { requests, share, turns, leave } of visits) {
    const bytes = requests.join('');
    const { socket } = await send(plain, bytes.slice(0, Math.round(bytes.length * share)));
    for (let i = 0; i < turns; i++) await new Promise((resolve) => setTimeout(resolve));
    if (!socket.destroyed && !socket.writableEnded) socket[leave]();
  }

  const closes = await eventually(() => {
    const all = app.list().flatMap(({ close }) => close ?? []);
    expect(all).toHaveLength(visits.length);
    return all;
  });
  expect(closes.filter(({ cause, by }) => /application_closed|unknown/.test(cause) || by === 'unknown')).toEqual([]);
  expect((await app.stop()).stderr).toBe('');
});
