import fc from 'fast-check';
import { expect, test } from 'vitest';
import { block, data, END, frame, goaway, grant, headers, ping, reset, settings } from '../../http2/frames.js';
import { fuzzRuns } from '../../support/fuzz.js';
import { frameClient, requestFrame } from '../../support/http2-client.js';
import { referenceRoutes } from '../../support/tomcat/routes.js';
import { POST, useHttp2 } from './harness.js';

const { listen } = useHttp2();

const id = fc.constantFrom(0, 1, 1, 1, 3, 3, 5, 2);
const code = fc.constantFrom(0, 1, 7, 8);
const path = fc.constantFrom('/', '/stream', '/echo', '/bytes/70000', '/status/204', '/throw-after', '/hang');
const extra = fc.constantFrom(
  {},
  {},
  POST,
  { ...POST, 'content-length': 5 },
  { ...POST, expect: '100-continue' },
  { ':method': 'HEAD' },
);
const step = fc.oneof(
  { weight: 6, arbitrary: fc.tuple(path, extra).map((parts) => (next: number) => requestFrame(next, ...parts)) },
  ...[
    fc.tuple(id, fc.constantFrom(0, 5, 16_384), fc.constantFrom(0, END)).map((parts) => data(...parts)),
    fc.tuple(id, code).map((parts) => reset(...parts)),
    fc.tuple(id, fc.constantFrom(1, 100_000, 2 ** 31 - 1)).map((parts) => grant(...parts)),
    id.map((stream) => headers(stream, block({ sum: 1 }), END)),
    fc.constantFrom(ping(), settings({ 4: 0 }), settings({ 4: 100_000 }), goaway(0, 0)),
    fc.tuple(fc.nat(10), fc.nat(255), id, fc.string()).map((parts) => frame(...parts)),
  ].map((each) => ({ weight: 1, arbitrary: each.map((bytes) => () => bytes) })),
);

test('whatever frames come, the connection closes, and every response with it', async () => {
  let open = 0;
  const { port, server, errors } = await listen({ maxConcurrentStreams: 3 }, (req, res) => {
    open++;
    res.on('close', () => open--);
    if (req.url !== '/hang') referenceRoutes(req, res);
  });
  const connections = () => new Promise((resolve) => server.getConnections((_, count) => resolve(count)));
  const script = fc.array(fc.tuple(step, fc.nat(3)), { minLength: 1, maxLength: 12 });
  await fc.assert(
    fc.asyncProperty(script, fc.constantFrom('end', 'resetAndDestroy'), async (steps, leave) => {
      const client = await frameClient(port);
      let next = 1;
      for (const [make, turns] of steps) {
        client.write(make(next));
        if (make.length > 0) next += 2;
        for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate);
      }
      client.socket[leave]();
      await expect.poll(async () => [await connections(), open], { interval: 2 }).toEqual([0, 0]);
      client.socket.destroy();
      expect(errors.splice(0).filter((error) => (error as Error).message !== 'after commit')).toEqual([]);
    }),
    fuzzRuns(60),
  );
});
