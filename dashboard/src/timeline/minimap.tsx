import type { VNode } from 'preact';
import { useMemo, useRef } from 'preact/hooks';
import { percent } from '../lib/text.js';
import { useBrush } from './brush.js';
import { densityOf } from './density.js';
import type { Lane } from './lanes.js';
import type { Span } from './span.js';

const COLUMNS = 160;

interface Props {
  lanes: Lane[];
  whole: Span;
  shown: Span;
  onZoom: (span: Span) => void;
  onJump: (ms: number) => void;
}

/** The whole connection in true proportion, with the part in view framed. */
export function Minimap({ lanes, whole, shown, onZoom, onJump }: Props): VNode {
  const area = useRef<HTMLDivElement>(null);
  const dragged = useRef(false);
  const lengthMs = whole.toMs - whole.fromMs;
  const msAt = (x: number): number => whole.fromMs + (x / area.current!.clientWidth) * lengthMs;
  const shareAt = (ms: number): number => Math.max(0, Math.min(1, (ms - whole.fromMs) / lengthMs));
  const columns = useMemo(() => densityOf(lanes, whole, COLUMNS), [lanes]);
  const brush = useBrush(area, (left, right) => {
    dragged.current = true;
    onZoom({ fromMs: msAt(left), toMs: msAt(right) });
  });

  return (
    <div
      ref={area}
      class="minimap"
      aria-hidden="true"
      title="The whole connection, uncompressed. Click to go there; drag to zoom."
      onPointerDown={(event) => {
        dragged.current = false;
        brush.onPointerDown(event);
      }}
      onClick={({ clientX }) => dragged.current || onJump(msAt(clientX - area.current!.getBoundingClientRect().left))}
    >
      {columns.map(({ index, height, failed }) => (
        <i
          class={failed ? 'failed' : undefined}
          style={{ left: percent(index / COLUMNS), height: percent(failed ? 0.85 : 0.15 + 0.4 * height) }}
        />
      ))}
      {(shown.fromMs > whole.fromMs || shown.toMs < whole.toMs) && (
        <span
          class="frame"
          style={{ left: percent(shareAt(shown.fromMs)), width: percent(shareAt(shown.toMs) - shareAt(shown.fromMs)) }}
        />
      )}
      {brush.style && <span class="brush" style={brush.style} />}
    </div>
  );
}
