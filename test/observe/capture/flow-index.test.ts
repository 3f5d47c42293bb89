import { expect, test } from 'vitest';
import { FlowIndex } from '../../../src/observe/capture/flow-index.js';

const end = (host: number, port: number) => String.fromCharCode(0x0a00, host, port);

test('connections with the same ports are told apart, in both directions', () => {
  const server = end(1, 80);
  const flows = [
    { client: end(2, 40_000), server },
    { client: end(3, 40_000), server },
    { client: end(2, 40_000), server: end(4, 80) },
  ];
  const index = new FlowIndex();
  for (const flow of flows) index.add(flow);

  for (const flow of flows) expect(index.get(flow.client, flow.server)).toBe(flow);
  for (const flow of flows) expect(index.get(flow.server, flow.client)).toBe(flow);
  expect(index.get(end(5, 40_000), server)).toBeUndefined();
});

test('one that has just been found is gone once it is replaced or deleted', () => {
  const [client, server] = [end(2, 40_000), end(1, 80)];
  const second = { client, server };
  const index = new FlowIndex();
  index.add({ client, server });
  index.get(client, server);

  index.add(second);
  expect(index.get(client, server)).toBe(second);
  expect(index.delete(second)).toBe(true);
  expect(index.get(client, server)).toBeUndefined();
  expect(index.size).toBe(0);
});
