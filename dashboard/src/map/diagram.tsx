import type { VNode } from 'preact';
import { useMemo, useRef, useState } from 'preact/hooks';
import { formatCount, printable } from '../../../src/model/format.js';
import { reuseOf, type Estimated, type MapEdge, type MapNode } from '../../../src/model/groups.js';
import type { Finding } from '../../../src/model/views.js';
import { href, type Params } from '../lib/href.js';
import { useWidth } from '../lib/size.js';
import { figure } from '../lib/text.js';
import { idleText, type Health } from './edges.js';
import { edgeKey, pack, place } from './layout.js';

export interface Judged extends MapEdge {
  findings: Finding[];
  health: Health;
}

interface Props {
  nodes: MapNode[];
  edges: Judged[];
  estimated: Estimated;
  scope: Params;
}

/** Past this many edges, only those in trouble have a label, and a short one. */
const MAX_LABELLED = 14;
/** Smaller than this, a name cannot be read, and the map scrolls instead. */
const LEAST_SCALE = 0.72;
const MAX_NAME = 26;
const LINE_PX = 15;

const SIZES = {
  full: { width: 212, height: 3 * LINE_PX + 10 },
  short: { width: 74, height: LINE_PX + 5 },
  none: { width: 0, height: 0 },
};

const shortened = (name: string): string => (name.length > MAX_NAME ? `${name.slice(0, MAX_NAME - 1)}…` : name);
const widthOf = ({ name }: MapNode): number => Math.max(84, shortened(printable(name)).length * 7.4 + 24);

type Line = [text: string, tone?: Health];

function linesOf(edge: Judged, estimated: Estimated, full: boolean): Line[] {
  const { connections, reused, requests, joinedLate, failed, findings, idle, serverClosesFirst, health } = edge;
  const current = findings.filter(({ stopped }) => !stopped).length;
  const trouble = [
    failed > 0 && `${figure(failed, estimated.failed)} failed`,
    current > 0 && formatCount(current, 'finding'),
    current === 0 && findings.length > 0 && formatCount(findings.length, 'past finding'),
  ].filter((text) => text !== false);
  if (!full) return health === 'routine' ? [] : [[failed > 0 || current > 0 ? trouble[0]! : 'idle limits', health]];
  const count = `${figure(connections, estimated.totals)} connection${connections === 1 ? '' : 's'}`;
  const lines: (Line | false)[] = [
    [requests > 0 && (reused > 0 || joinedLate === 0) ? `${count}, ${reuseOf(edge)} reused` : count],
    !!(idle.client ?? idle.server) && [
      `idle limit: ${[idle.client && `client ${idleText(idle.client)}`, idle.server && `server ${idleText(idle.server)}`].filter(Boolean).join(', ')}`,
      serverClosesFirst ? 'warning' : undefined,
    ],
    trouble.length > 0 && [trouble.join(', '), failed > 0 || current > 0 ? health : undefined],
  ];
  return lines.filter((line) => line !== false);
}

/** The table beside it says the same, and is what the keyboard and a screen reader use. */
export function Diagram({ nodes, edges, estimated, scope }: Props): VNode {
  const frame = useRef<HTMLDivElement>(null);
  const room = useWidth(frame);
  const [pointed, setPointed] = useState<string>();
  const full = edges.length <= MAX_LABELLED;
  const sized = edges.map(({ from, to, health }) => ({
    from,
    to,
    ...SIZES[full ? 'full' : health === 'routine' ? 'none' : 'short'],
  }));
  const boxes = nodes.map((node) => ({ id: node.id, width: widthOf(node), height: full ? 32 : 24 }));
  const shape = sized.map((edge) => edgeKey(edge) + edge.width).sort();
  const placed = useMemo(() => (full ? place(boxes, sized) : pack(boxes, sized, room)), [shape.join(), room]);
  const scale = Math.min(1, Math.max(LEAST_SCALE, room / placed.width));
  const touches = ({ from, to }: MapEdge): boolean => pointed === from || pointed === to;
  const near = new Set(edges.filter(touches).flatMap(({ from, to }) => [from, to]));
  const busiest = Math.max(2, ...edges.map(({ requests }) => requests));
  // Trouble is drawn last, so that it lies on top.
  const drawn = edges
    .filter((edge) => placed.edges.has(edgeKey(edge)))
    .sort((a, b) => Number(a.health !== 'routine') - Number(b.health !== 'routine'));

  return (
    <div ref={frame} class={`diagram${full ? '' : ' packed'}${pointed ? ' pointing' : ''}`}>
      <svg
        role="img"
        aria-label="Who calls whom. The table below has the same."
        width={placed.width * scale}
        height={placed.height * scale}
        viewBox={`0 0 ${placed.width} ${placed.height}`}
      >
        {['routine', 'warning', 'trouble'].map((health) => (
          <marker
            id={`arrow-${health}`}
            class={health}
            viewBox="0 0 8 8"
            refX={7}
            refY={4}
            markerWidth={8}
            markerHeight={8}
            markerUnits="userSpaceOnUse"
            orient="auto"
          >
            <path d="M0 0L8 4L0 8z" />
          </marker>
        ))}
        {drawn.map((edge) => {
          const { path, label } = placed.edges.get(edgeKey(edge))!;
          const lines = linesOf(edge, estimated, full);
          const [width, height] = [SIZES[full ? 'full' : 'short'].width, lines.length * LINE_PX + (full ? 10 : 5)];
          return (
            <a
              key={edgeKey(edge)}
              class={`edge ${edge.health}${touches(edge) ? ' near' : ''}`}
              href={href('/requests', { ...scope, ...edge.filter, failed: edge.failed > 0 || undefined })}
              tabindex={-1}
            >
              <title>
                {linesOf(edge, estimated, true)
                  .map(([text]) => text)
                  .join('\n')}
              </title>
              <path class="reach" d={path} />
              <path
                d={path}
                stroke-width={1 + (1.5 * Math.log1p(edge.requests)) / Math.log1p(busiest)}
                marker-end={`url(#arrow-${edge.health})`}
              />
              {lines.length > 0 && (
                <rect x={label.x - width / 2} y={label.y - height / 2} width={width} height={height} rx={5} />
              )}
              {lines.map(([text, tone], index) => (
                <text class={tone} x={label.x} y={label.y + (index - (lines.length - 1) / 2) * LINE_PX}>
                  {text}
                </text>
              ))}
            </a>
          );
        })}
        {nodes.map(({ id, kind, name }) => {
          const { x, y, width, height } = placed.nodes.get(id)!;
          return (
            <a
              key={id}
              class={`node ${kind}${near.has(id) ? ' near' : ''}`}
              href={
                kind === 'service'
                  ? href('/map', { ...scope, service: name })
                  : kind === 'host'
                    ? href('/connections', { ...scope, server: name })
                    : href('/top', { ...scope, group: 'client' })
              }
              tabindex={-1}
              onPointerEnter={() => setPointed(id)}
              onPointerLeave={() => setPointed(undefined)}
            >
              <title>{printable(name)}</title>
              <rect
                x={x - width / 2}
                y={y - height / 2}
                width={width}
                height={height}
                rx={kind === 'service' ? 6 : 16}
              />
              <text x={x} y={y}>
                {shortened(printable(name))}
              </text>
            </a>
          );
        })}
      </svg>
    </div>
  );
}
