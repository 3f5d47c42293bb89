// Where the map's nodes and edges go, worked out without a browser. Callers are to the left of what they call.
import { Graph, layout } from '@dagrejs/dagre';

export interface Point {
  x: number;
  y: number;
}

export interface Size {
  width: number;
  height: number;
}

/** By its middle. */
export type Box = Point & Size;

export interface Placed extends Size {
  nodes: Map<string, Box>;
  /** By `edgeKey`. */
  edges: Map<string, { path: string; label: Point }>;
}

export const edgeKey = ({ from, to }: { from: string; to: string }): string => JSON.stringify([from, to]);

const MARGIN = 16;

type Node = { id: string } & Size;
/** Its size is its label's. */
type Edge = { from: string; to: string } & Size;

/** Each label has room of its own, and no edge crosses a node. */
export function place(nodes: Node[], edges: Edge[]): Placed {
  const graph = new Graph();
  graph.setGraph({ rankdir: 'LR', nodesep: 18, edgesep: 10, ranksep: 56, marginx: MARGIN, marginy: MARGIN });
  // In an order that figures do not change, so that the picture holds still.
  for (const { id, width, height } of nodes.toSorted((a, b) => a.id.localeCompare(b.id))) {
    graph.setNode(id, { width, height });
  }
  const between = edges.filter(({ from, to }) => from !== to).sort((a, b) => edgeKey(a).localeCompare(edgeKey(b)));
  for (const { from, to, width, height } of between) graph.setEdge(from, to, { width, height, labelpos: 'c' });
  layout(graph);

  const { width = 0, height = 0 } = graph.graph() as Partial<Size>;
  const boxes = new Map(nodes.map(({ id }) => [id, graph.node(id) as Box]));
  const lines = between.map((edge) => {
    const { points, x, y } = graph.edge(edge.from, edge.to) as { points: Point[] } & Partial<Point>;
    const [from, to, inner] = [boxes.get(edge.from)!, boxes.get(edge.to)!, points.slice(1, -1)];
    const way = Math.sign(to.x - from.x);
    const ends = [portOf(from, way, inner[0]!), portOf(to, -way, inner.at(-1)!)] as const;
    const label = x === undefined ? inner[inner.length >> 1]! : { x, y: y! };
    // An edge runs level under its label.
    const through = inner.flatMap((point) =>
      edge.width > 0 && point.x === label.x
        ? [-way, way].map((side) => ({ x: point.x + (side * edge.width) / 2, y: point.y }))
        : point,
    );
    return [edgeKey(edge), { path: curve([ends[0], ...through, ends[1]]), label }] as const;
  });
  return { width, height, nodes: boxes, edges: new Map(lines) };
}

const ROW_GAP = 8;
const LEAST_COLUMN_GAP = 130;
/** Where along its edge a label may sit, the best first. */
const LABEL_STOPS = [0.5, 0.4, 0.6, 0.3, 0.7, 0.22, 0.78];

/**
 * For many nodes, where `place` needs several screens: its columns and their order, packed tight and spread over `room`.
 * An edge goes straight across, behind any column between its ends.
 */
export function pack(nodes: Node[], edges: Edge[], room: number): Placed {
  const loose = place(
    nodes,
    edges.map((edge) => ({ ...edge, width: 0, height: 0 })),
  );
  const boxes = [...loose.nodes.values()];
  const columns = [...new Set(boxes.map(({ x }) => x))]
    .sort((a, b) => a - b)
    .map((x) => boxes.filter((box) => box.x === x).sort((a, b) => a.y - b.y));
  const widths = columns.map((column) => Math.max(...column.map((box) => box.width)));
  const filled = widths.reduce((sum, width) => sum + width, 2 * MARGIN);
  const gap = Math.max(LEAST_COLUMN_GAP, (room - filled) / Math.max(1, columns.length - 1));
  const tallest = Math.max(...columns.map((column) => column.length * (column[0]!.height + ROW_GAP)));
  let left = MARGIN;
  for (const [index, column] of columns.entries()) {
    const width = widths[index]!;
    for (const [row, box] of column.entries()) {
      Object.assign(box, { width, x: left + width / 2, y: MARGIN + ((row + 0.5) * tallest) / column.length });
    }
    left += width + gap;
  }

  const taken = [...boxes];
  const lines = edges
    .filter((edge) => loose.edges.has(edgeKey(edge)))
    .sort((a, b) => edgeKey(a).localeCompare(edgeKey(b)))
    .map((edge) => {
      const [from, to] = [loose.nodes.get(edge.from)!, loose.nodes.get(edge.to)!];
      const way = Math.sign(to.x - from.x);
      const [start, end] = [portOf(from, way, to), portOf(to, -way, from)];
      const stops = LABEL_STOPS.map((share) => ({ ...edge, ...along(start, end, share) }));
      const label = stops.find((stop) => !taken.some((box) => overlap(box, stop))) ?? stops[0]!;
      if (edge.width > 0) taken.push(label);
      return [edgeKey(edge), { path: curve([start, end]), label: { x: label.x, y: label.y } }] as const;
    });
  return { width: left - gap + MARGIN, height: tallest + 2 * MARGIN, nodes: loose.nodes, edges: new Map(lines) };
}

export const overlap = (a: Box, b: Box): boolean =>
  Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;

/** A point of the `curve` between two. */
const along = (a: Point, b: Point, t: number): Point => ({
  x: a.x + (b.x - a.x) * (1.5 * t * (1 - t) + t ** 3),
  y: a.y + (b.y - a.y) * t * t * (3 - 2 * t),
});

/** On a box's left or right side, a little toward where the edge is heading, so that arrows do not all meet. */
const portOf = (box: Box, side: number, toward: Point): Point => ({
  x: box.x + (side * box.width) / 2,
  y: box.y + Math.tanh((toward.y - box.y) / 120) * (box.height / 2 - 5),
});

/** It passes each point level. */
function curve([first, ...rest]: Point[]): string {
  let last = first!;
  const parts = rest.map((next) => {
    const middle = (last.x + next.x) / 2;
    const part = `C${middle} ${last.y} ${middle} ${next.y} ${next.x} ${next.y}`;
    last = next;
    return part;
  });
  return `M${first!.x} ${first!.y}${parts.join('')}`;
}
