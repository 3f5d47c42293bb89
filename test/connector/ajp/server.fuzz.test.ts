import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CPING, END_OF_BODY } from '../../../src/ajp/index.js';
import { cutAt, cuts, damaged } from '../../ajp/arbitraries.js';
import { data, forward, frontServer, upload } from '../../support/ajp-front.js';
import { fuzzRuns } from '../../support/fuzz.js';
import { referenceRoutes } from '../../support/tomcat/routes.js';
import { useAjpConnector } from '../harness.js';

const serve = useAjpConnector();

const turns = fc.oneof(
  fc.constantFrom(CPING, END_OF_BODY, data(2), forward(), forward('/stream'), forward('/', { secret: 'guess' })),
  fc
    .constantFrom('/', '/echo')
    .chain((path) =>
      fc.constantFrom(
        Buffer.concat([upload(path, 3), data(3)]),
        Buffer.concat([upload(path, 3), data(1), data(2)]),
        Buffer.concat([upload(path, 'chunked'), data(3), END_OF_BODY]),
      ),
    ),
);

test('whatever comes, the server answers in AJP, lets go of the connection, and knows why it closed', async () => {
  const { port, errors, recording, server } = await serve({}, referenceRoutes);
  let played = 0;
  const property = fc.asyncProperty(damaged(turns), cuts, async (wire, places) => {
    const front = await frontServer(port);
    played++;
    for (const part of cutAt(wire, places)) {
      front.send(part);
      await nextTurn();
    }
    front.socket.end();
    // This throws on anything but AJP, and ends only with the close.
    while (await front.next());
    expect(errors).toEqual([]);
  });
  await fc.assert(property, fuzzRuns(200));

  await new Promise((resolve) => server.close(resolve));
  await recording.stop();
  const causes = recording.list().map(({ close }) => close?.cause);
  expect(causes).toHaveLength(Math.min(played, 100_000));
  expect(causes.filter((cause) => cause === undefined || cause === 'unknown')).toEqual([]);
});
