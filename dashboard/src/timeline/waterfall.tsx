// The timeline's rows. Only those in view are drawn, and until the reader zooms, the axis fits those.
import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import type { JoinedTimeline } from '../../../src/model/api.js';
import type { Highlights } from '../../../src/model/chain.js';
import { formatDuration, formatNumber } from '../../../src/model/format.js';
import { replaceParams, type Query } from '../lib/location.js';
import { useWidth } from '../lib/size.js';
import { Glyph, toneOf } from '../parts.js';
import { useBrush } from './brush.js';
import { LaneLabel } from './labels.js';
import { workOf, type Lane } from './lanes.js';
import { Minimap } from './minimap.js';
import { failuresOf, neighbour } from './pages.js';
import { scaleOf } from './scale.js';
import { extentOf, formatZoom, panned, parseZoom, within, zoomed, type Span } from './span.js';
import { Axis, Grid, isGrave, Legend, Track } from './track.js';

const ROW_PX = 44;
const ROWS_IN_VIEW = 12;
const ROWS_ABOVE = 2;

interface Props {
  timeline: JoinedTimeline;
  highlights: Highlights;
  lanes: Lane[];
  /** The key of the selected one. */
  row: string | undefined;
  query: Query;
}

function toneOfLane({ kind, events }: Lane, timeline: JoinedTimeline): string {
  if (kind === 'signal') return events.some(isGrave) ? 'trouble' : '';
  return kind === 'end' ? toneOf(timeline) : '';
}

function openAt(request: number | undefined): void {
  if (request) replaceParams({ request, row: undefined, zoom: undefined, from: undefined });
}

export function Waterfall({ timeline, highlights, lanes, row, query }: Props): VNode {
  const axis = useRef<HTMLDivElement>(null);
  const list = useRef<HTMLDivElement>(null);
  const width = useWidth(axis);
  const [top, setTop] = useState(0);
  const inView = lanes.slice(top, top + ROWS_IN_VIEW + 1);
  const selected = lanes.findIndex(({ key }) => key === row);
  const whole = useMemo(() => extentOf(lanes), [lanes]);
  const failures = useMemo(() => failuresOf(timeline, highlights.failed), [timeline, highlights]);
  const goaways = useMemo(() => timeline.events.filter(({ type }) => type === 'goaway'), [timeline]);
  const zoom = parseZoom(query.zoom);
  const scale = useMemo(
    () => scaleOf(zoom ? lanes : inView, zoom ?? extentOf(inView), width, !query.linear),
    [lanes, zoom ? query.zoom : top, width, query.linear],
  );

  const setZoom = (span?: Span): void => replaceParams({ zoom: span && formatZoom(within(span, whole)) });
  const zoomBy = (factor: number, aroundMs = focusMs()): void => setZoom(zoomed(scale, factor, aroundMs));
  const scrollToRow = (index: number): void => list.current!.scrollTo(0, index * ROW_PX);
  const firstRowAt = (ms: number): number =>
    Math.max(
      0,
      lanes.findIndex(({ toMs }) => toMs >= ms),
    );
  const select = (index: number): void =>
    replaceParams({ row: lanes[Math.max(0, Math.min(lanes.length - 1, index))]?.key });
  const brush = useBrush(axis, (left, right) => setZoom({ fromMs: scale.ms(left), toMs: scale.ms(right) }));

  /** Zooming keeps the selected row in sight, or else the first request in view. */
  function focusMs(): number {
    const shown = ({ fromMs }: Lane): boolean => fromMs >= scale.fromMs && fromMs <= scale.toMs;
    const lane = [...lanes.slice(selected, selected + 1), ...inView.filter(({ kind }) => kind === 'exchange')].find(
      shown,
    );
    return lane?.fromMs ?? (scale.fromMs + scale.toMs) / 2;
  }

  const here = parseInt(row ?? '') || undefined;
  const nextFailure = (step: 1 | -1): void => openAt(neighbour(failures, here, step));
  const slowest = highlights.slowest.map(({ number }) => number);
  const nextSlowest = (): void => openAt(slowest[(slowest.indexOf(here ?? 0) + 1) % slowest.length]);

  // Only a change of selection scrolls; a live update never does.
  useLayoutEffect(() => {
    if (selected < 0) return;
    const first = list.current!.scrollTop / ROW_PX;
    // A request that the page opens at has its chain beneath it.
    if (!query.row) scrollToRow(selected - ROWS_ABOVE);
    else if (Math.abs(selected - first) > 2 * ROWS_IN_VIEW) scrollToRow(selected - ROWS_IN_VIEW / 2);
    else if (selected < first) scrollToRow(selected);
    else if (selected > first + ROWS_IN_VIEW - 1) scrollToRow(selected - ROWS_IN_VIEW + 1);
  }, [row, selected < 0, lanes[0]?.key, query.request && highlights.focus?.number]);

  // Another stretch of the connection opens at its start.
  useLayoutEffect(() => {
    if (selected < 0) scrollToRow(0);
  }, [lanes[0]?.key]);

  // A link that holds a zoom opens on the rows in it.
  const zoomedRow = zoom && !query.row ? lanes.findIndex(({ toMs }) => toMs >= zoom.fromMs) : -1;
  useLayoutEffect(() => {
    if (zoomedRow >= top + ROWS_IN_VIEW) scrollToRow(zoomedRow);
  }, [zoomedRow < 0]);

  const KEYS: Record<string, () => void> = {
    ArrowDown: () => select(selected < 0 ? top : selected + 1),
    ArrowUp: () => select(selected < 0 ? top : selected - 1),
    PageDown: () => select(selected + ROWS_IN_VIEW),
    PageUp: () => select(selected - ROWS_IN_VIEW),
    Home: () => select(0),
    End: () => select(lanes.length),
    ArrowLeft: () => setZoom(panned(scale, -0.25)),
    ArrowRight: () => setZoom(panned(scale, 0.25)),
    Enter: () => setZoom(lanes[selected] && workOf(lanes[selected])),
    Escape: () => replaceParams(zoom ? { zoom: undefined } : { row: undefined }),
    '+': () => zoomBy(0.5),
    '-': () => zoomBy(2),
    '0': () => setZoom(),
    n: () => nextFailure(1),
    p: () => nextFailure(-1),
    s: nextSlowest,
    e: () => openAt(here),
  };

  function onKeyDown(event: KeyboardEvent): void {
    const action = KEYS[{ j: 'ArrowDown', k: 'ArrowUp', '=': '+' }[event.key] ?? event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }

  function onWheel(event: WheelEvent): void {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const factor = Math.exp(Math.max(-50, Math.min(50, event.deltaY)) / 100);
    zoomBy(factor, scale.ms(event.clientX - axis.current!.getBoundingClientRect().left));
  }

  return (
    <section class={lanes.length > ROWS_IN_VIEW ? 'panel waterfall long' : 'panel waterfall'} aria-label="Timeline">
      <header>
        <h2>Timeline</h2>
        <span class="muted grow">{zoom ? `zoomed to ${formatDuration(zoom.toMs - zoom.fromMs)}` : 'drag to zoom'}</span>
        {failures.length > 0 && (
          <button class="failures" onClick={() => nextFailure(1)}>
            <Glyph tone="trouble" />
            Next failure ({formatNumber(failures.length)}
            {highlights.moreFailed && '+'})
          </button>
        )}
        <label class="line">
          <input
            type="checkbox"
            checked={!query.linear}
            onChange={() => replaceParams({ linear: query.linear ? '' : 1 })}
          />
          Compress gaps
        </label>
        <span class="buttons">
          <button aria-label="Zoom out" onClick={() => zoomBy(2)}>
            −
          </button>
          <button aria-label="Zoom in" onClick={() => zoomBy(0.5)}>
            +
          </button>
          <button disabled={!zoom} onClick={() => setZoom()}>
            Fit
          </button>
        </span>
      </header>
      <div class="lane ruler">
        <small class="label">{formatDuration(whole.toMs - whole.fromMs)} in all</small>
        <Minimap
          lanes={lanes}
          whole={whole}
          shown={scale}
          onZoom={(span) => {
            setZoom(span);
            scrollToRow(firstRowAt(span.fromMs));
          }}
          onJump={(ms) => {
            setZoom();
            scrollToRow(firstRowAt(ms));
          }}
        />
      </div>
      <div class="plot" onPointerDown={brush.onPointerDown} onWheel={onWheel}>
        <div class="lane behind" aria-hidden="true">
          <span class="track">
            <Grid scale={scale} goaways={goaways} />
            {brush.style && <span class="brush" style={brush.style} />}
          </span>
        </div>
        <div class="lane ruler">
          <div ref={axis} class="track axis">
            <Axis scale={scale} />
          </div>
        </div>
        <div
          ref={list}
          class="lanes"
          role="listbox"
          tabIndex={0}
          aria-label="Requests. Up and down select; Enter zooms to one; E explains it; N and P go to the next and the previous failure, and S to the slowest; plus and minus zoom; left and right pan."
          aria-activedescendant={inView.includes(lanes[selected]!) ? `row-${selected}` : undefined}
          style={{ maxHeight: `${ROWS_IN_VIEW * ROW_PX}px` }}
          onScroll={({ currentTarget }) => setTop(Math.max(0, Math.floor(currentTarget.scrollTop / ROW_PX)))}
          onKeyDown={onKeyDown}
        >
          <div style={{ height: `${lanes.length * ROW_PX}px`, paddingTop: `${top * ROW_PX}px` }}>
            {inView.map((lane, index) => (
              <div
                key={lane.key}
                id={`row-${top + index}`}
                class={`lane ${lane.kind} ${toneOfLane(lane, timeline)}`}
                style={{ height: `${ROW_PX}px` }}
                role="option"
                aria-selected={top + index === selected}
                aria-posinset={top + index + 1}
                aria-setsize={lanes.length}
                onClick={() => select(top + index)}
                onDblClick={() => setZoom(workOf(lane))}
              >
                <LaneLabel lane={lane} timeline={timeline} />
                <Track lane={lane} scale={scale} timeline={timeline} />
              </div>
            ))}
          </div>
        </div>
      </div>
      <Legend lanes={lanes} role={timeline.role} />
    </section>
  );
}
