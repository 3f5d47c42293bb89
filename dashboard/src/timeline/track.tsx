// What is drawn against the time axis: the axis itself, and each row's bars and marks.
import type { VNode } from 'preact';
import { formatDuration, printable } from '../../../src/model/format.js';
import type { Timeline, TimelineEvent } from '../../../src/model/views.js';
import { PHASES } from './labels.js';
import type { Lane, Phase, Segment } from './lanes.js';
import type { Scale } from './scale.js';
import { ticksOf } from './ticks.js';

const px = (value: number): string => `${value.toFixed(1)}px`;
/** Room for a character of a bar's label. */
const CHARACTER_PX = 6.2;
const fits = (text: string, width: number): boolean => text.length * CHARACTER_PX + 6 <= width;

const SIX_EVENTS = ['accept', 'parse', 'commit', 'endRequest', 'keepAlive', 'close'];
const FIVE_PHASES: Phase[] = ['head', 'body', 'handler', 'write', 'idle'];

export const Axis = ({ scale }: { scale: Scale }): VNode => (
  <>
    {ticksOf(scale).map(({ x, label }) => (
      <small class="tick" style={{ left: px(x) }}>
        {label}
      </small>
    ))}
    {scale.pieces.map(({ folded, left, width, fromMs, toMs }) => {
      const length = formatDuration(toMs - fromMs);
      return (
        folded && (
          <small class="fold-label" style={{ left: px(left), width: px(width) }} title={`${length}, compressed`}>
            {fits(length, width + 6) ? length : '⋯'}
          </small>
        )
      );
    })}
  </>
);

/** Lies behind all the rows. */
export const Grid = ({ scale }: { scale: Scale }): VNode => (
  <>
    {ticksOf(scale).map(({ x }) => (
      <i class="gridline" style={{ left: px(x) }} />
    ))}
    {scale.pieces.map(
      ({ folded, left, width }) => folded && <i class="fold" style={{ left: px(left), width: px(width) }} />,
    )}
  </>
);

export function Track({ lane, scale, timeline }: { lane: Lane; scale: Scale; timeline: Timeline }): VNode {
  // Offsets are rounded, and so is a zoom that was made from them.
  const inView = (fromMs: number, toMs = fromMs): boolean =>
    toMs >= scale.fromMs - 0.001 && fromMs <= scale.toMs + 0.001;
  const at = (ms: number): { left: string } => ({ left: px(scale.x(ms)) });
  const joined = lane.kind === 'joined' ? lane.joined : undefined;
  const other = timeline.joined.find(({ id }) => id === joined?.connection);
  // A joined connection can be on many rows. Its close is marked on that of its last request.
  const joinedClose = other?.requests === joined?.exchange.number ? other?.close : undefined;
  const lifeEndMs = joined?.closedMs ?? Infinity;
  return (
    <span class="track" aria-hidden="true">
      {joined && inView(joined.openedMs, lifeEndMs) && (
        <i
          class="lifeline"
          style={{ ...at(joined.openedMs), width: px(scale.x(lifeEndMs) - scale.x(joined.openedMs)) }}
        />
      )}
      {lane.segments.map((segment) => inView(segment.fromMs, segment.toMs) && <Bar segment={segment} scale={scale} />)}
      {lane.events.map(
        (event) =>
          inView(event.offsetMs) && (
            <i
              class={`mark ${markOf(event, timeline.close)}`}
              style={at(event.offsetMs)}
              title={printable(`${event.type}: ${event.summary}`)}
            />
          ),
      )}
      {joinedClose && inView(lifeEndMs) && (
        <i class={`mark ${closeMark(joinedClose)}`} style={at(lifeEndMs)} title={printable(joinedClose.explanation)} />
      )}
      {lane.kind === 'end' && !timeline.close && inView(lane.toMs) && (
        <i class="mark now" style={at(lane.toMs)} title="Still open" />
      )}
      {!inView(lane.fromMs, lane.toMs) && (
        <small class={lane.toMs < scale.fromMs ? 'away' : 'away later'}>
          {lane.toMs < scale.fromMs ? '‹ earlier' : 'later ›'}
        </small>
      )}
    </span>
  );
}

const closeMark = (close: Timeline['close']): string =>
  `close${close?.routine ? '' : ' trouble'}${close?.inferred ? ' inferred' : ''}`;

function markOf({ type, keepAlive }: TimelineEvent, close: Timeline['close']): string {
  if (type === 'close') return closeMark(close);
  if (type === 'keepAlive' && !keepAlive) return 'keepAlive refused';
  if (type === 'error' || type === 'gap') return `rare ${type}`;
  return SIX_EVENTS.includes(type) ? type : 'rare';
}

function Bar({ segment: { phase, fromMs, toMs, open }, scale }: { segment: Segment; scale: Scale }): VNode {
  const left = scale.x(fromMs);
  const width = scale.x(toMs) - left;
  const length = formatDuration(toMs - fromMs);
  const label = [`${phase} ${length}${open ? ' so far' : ''}`, `${phase} ${length}`, length].find((text) =>
    fits(text, width),
  );
  return (
    <i
      class={`bar ${phase}${open && toMs <= scale.toMs ? ' unended' : ''}`}
      style={{ left: px(left), width: px(width) }}
      title={`${PHASES[phase]}: ${length}${open ? ' so far' : ''}`}
    >
      {label && <span>{label}</span>}
    </i>
  );
}

export const Legend = (): VNode => (
  <div class="legend">
    <span>
      {FIVE_PHASES.map((phase) => (
        <small title={PHASES[phase]}>
          <i class={`bar ${phase}`} />
          {phase}
        </small>
      ))}
      <small title="A long stretch in which nothing happened, drawn short">
        <i class="fold" />
        compressed
      </small>
    </span>
    <span>
      {SIX_EVENTS.map((type) => (
        <small>
          <i class={`mark ${type}`} />
          {type}
        </small>
      ))}
      <small title="A timeout, an error, a handshake or another rare event">
        <i class="mark rare" />
        other
      </small>
    </span>
  </div>
);
