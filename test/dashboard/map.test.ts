import { expect, test } from 'vitest';
import { findingsOn, healthOf } from '../../dashboard/src/map/edges.js';
import { edgeKey, overlap, pack, place } from '../../dashboard/src/map/layout.js';

const box = { width: 90, height: 32 };
const nodes = Array.from({ length: 50 }, (_, index) => ({ id: `service:s${index}`, ...box }));
const edge = (from, to) => ({ from: nodes[from].id, to: nodes[to].id, width: 0, height: 0 });
const tree = nodes.slice(1).map((_, index) => edge(index >> 2, index + 1));

test.each([place, pack])('fifty services do not overlap, callers are to the left, and a cycle is drawn', (lay) => {
  const placed = lay(nodes, [...tree, edge(49, 0), edge(3, 3)], 1300);
  const boxes = [...placed.nodes.values()];
  expect(boxes.filter((a) => boxes.some((b) => a !== b && overlap(a, b)))).toEqual([]);
  const backward = tree.filter(({ from, to }) => placed.nodes.get(from).x >= placed.nodes.get(to).x);
  expect(backward.length).toBeLessThanOrEqual(1);
  expect(placed.edges.get(edgeKey(edge(49, 0))).path).toMatch(/^M[\d. ]+(C[\d. ]+)+$/);
});

test('the order in which edges come does not move the picture', () => {
  expect(place(nodes.toReversed(), tree.toReversed())).toEqual(place(nodes, tree));
});

test('a finding is on the edge of its own caller, and one that has stopped does not colour it', () => {
  const finding = (caller, stopped = null) => ({
    severity: 'error',
    stopped,
    links: [{ caller, server: '10.0.0.1:80' }],
  });
  const from = (id) => ({ from: id, servers: ['10.0.0.1:80'], failed: 0 });
  const findings = [finding('web'), finding(null), finding('cron', { quietMs: 1 })];
  expect(findingsOn(from('service:web'), findings)).toEqual([findings[0]]);
  expect(findingsOn(from('clients:other clients'), findings)).toEqual([findings[1]]);
  expect([findings[0], findings[2]].map((one) => healthOf(from('service:web'), [one]))).toEqual(['trouble', 'routine']);
});
