// What is drawn against the time axis: the axis itself, and each row's bars and marks.
import type { VNode } from 'preact';
import { useMemo } from 'preact/hooks';
import { isLost } from '../../../src/model/failed.js';
import { formatDuration, printable } from '../../../src/model/format.js';
import {
  eventName,
  HOLD_NAMES,
  holdOf,
  isWork,
  phaseName,
  PHASES,
  type Hold,
  type Phase,
  type Stretch,
} from '../../../src/model/phases.js';
import type { EventType, Role } from '../../../src/model/terms.js';
import type { Close, Exchange, Timeline, TimelineEvent } from '../../../src/model/views.js';
import { surestClose } from './labels.js';
import { strandsOf, type Lane, type Strand } from './lanes.js';
import type { Scale } from './scale.js';
import { ticksOf } from './ticks.js';

const px = (value: number): string => `${value.toFixed(1)}px`;
/** Room for a character of a bar's label. */
const CHARACTER_PX = 6.2;
const fits = (text: string, width: number): boolean => text.length * CHARACTER_PX + 6 <= width;

const SIX_EVENTS: EventType[] = ['accept', 'parse', 'commit', 'endRequest', 'keepAlive', 'close'];

/** Offsets are rounded, and so is a zoom that was made from them. */
const inView = (scale: Scale, fromMs: number, toMs = fromMs): boolean =>
  toMs >= scale.fromMs - 0.001 && fromMs <= scale.toMs + 0.001;

export const barClass = (phase: Phase, role: Role): string => `bar ${phase}${role === 'client' ? ' at-client' : ''}`;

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

/** Lies behind all the rows. A GOAWAY is ruled across them, since it concerns every stream. */
export const Grid = ({ scale, goaways }: { scale: Scale; goaways: TimelineEvent[] }): VNode => (
  <>
    {ticksOf(scale).map(({ x }) => (
      <i class="gridline" style={{ left: px(x) }} />
    ))}
    {scale.pieces.map(
      ({ folded, left, width }) => folded && <i class="fold" style={{ left: px(left), width: px(width) }} />,
    )}
    {goaways.map(
      (event) =>
        inView(scale, event.offsetMs) && (
          <i class={isGrave(event) ? 'rule grave' : 'rule'} style={{ left: px(scale.x(event.offsetMs)) }} />
        ),
    )}
  </>
);

export function Track({ lane, scale, timeline }: { lane: Lane; scale: Scale; timeline: Timeline }): VNode {
  const carrier = lane.kind === 'joined' ? lane.carrier : undefined;
  const exchange = 'exchange' in lane ? lane.exchange : undefined;
  const far = 'far' in lane ? lane.far : undefined;
  // A joined connection can be on many rows. Its close is marked on that of its last request, unless that ended with it.
  const isLast = carrier?.connection?.requests === exchange?.number && exchange?.outcome === 'answered';
  const joinedClose = isLast && !far ? carrier?.connection?.close : undefined;
  const lifeEndMs = carrier?.closedMs ?? Infinity;
  const farIsAbove = far && (far.role === 'client' || lane.role === 'server');
  return (
    <span class="track" aria-hidden="true">
      {carrier && !far && inView(scale, carrier.openedMs, lifeEndMs) && (
        <i
          class="lifeline"
          style={{ left: px(scale.x(carrier.openedMs)), width: px(scale.x(lifeEndMs) - scale.x(carrier.openedMs)) }}
        />
      )}
      <Drawn
        strand={lane}
        exchange={exchange}
        close={lane.kind === 'end' ? surestClose(timeline) : null}
        place={far && (farIsAbove ? 'lower' : 'upper')}
        scale={scale}
      />
      {far && (
        <Drawn strand={far} exchange={far.exchange} close={null} place={farIsAbove ? 'upper' : 'lower'} scale={scale} />
      )}
      {joinedClose && (
        <Mark
          kind={joinedClose.routine ? 'close' : closeMark(joinedClose)}
          ms={lifeEndMs}
          title={joinedClose.explanation}
          scale={scale}
        />
      )}
      {lane.kind === 'end' && !timeline.close && (
        <Mark kind="now" ms={timeline.durationMs} title="Still open" scale={scale} />
      )}
      {!inView(scale, lane.fromMs, lane.toMs) && (
        <small class={lane.toMs < scale.fromMs ? 'away' : 'away later'}>
          {lane.toMs < scale.fromMs ? '‹ earlier' : 'later ›'}
        </small>
      )}
    </span>
  );
}

interface DrawnProps {
  strand: Strand;
  exchange: Exchange | undefined;
  close: Close | null;
  /** Its half of a row that has both ends. */
  place: 'upper' | 'lower' | undefined;
  scale: Scale;
}

function Drawn({ strand: { role, segments, holds, events }, exchange, close, place, scale }: DrawnProps): VNode {
  const isHeld = ({ fromMs, toMs }: Stretch): boolean =>
    holds.some((hold) => scale.x(Math.min(hold.toMs, toMs)) - scale.x(Math.max(hold.fromMs, fromMs)) > 1);
  const { outcome = 'answered' } = exchange ?? {};
  const endMs = outcome === 'cancelled' || isLost(outcome) ? segments.findLast(isWork)?.toMs : undefined;
  return (
    <span class={`strand ${place ?? ''}`}>
      {segments.map((segment) => {
        const { phase } = segment;
        const name = isHeld(segment) ? undefined : phaseName(phase, role);
        return (
          <Bar kind={barClass(phase, role)} name={name} about={PHASES[phase].about} stretch={segment} scale={scale} />
        );
      })}
      {holds.map((hold) => (
        <Bar
          kind={`bar hold ${hold.kind}`}
          name={HOLD_NAMES[hold.kind]}
          about={hold.summary}
          stretch={hold}
          scale={scale}
        />
      ))}
      {events.map((event) => {
        const kind = markOf(event, close, place !== undefined);
        const title = `${eventName(event.type, role)}: ${event.summary}`;
        return kind && <Mark kind={kind} ms={event.offsetMs} title={title} scale={scale} />;
      })}
      {endMs !== undefined && (
        <Mark kind={isLost(outcome) ? 'close trouble' : 'close'} ms={endMs} title={outcome} scale={scale} />
      )}
    </span>
  );
}

const Mark = ({ kind, ms, title, scale }: { kind: string; ms: number; title: string; scale: Scale }): VNode | null =>
  inView(scale, ms) ? <i class={`mark ${kind}`} style={{ left: px(scale.x(ms)) }} title={printable(title)} /> : null;

const closeMark = ({ routine, inferred }: Close): string =>
  `close${routine ? '' : ' trouble'}${inferred ? ' inferred' : ''}`;

export const isGrave = ({ type, facts }: TimelineEvent): boolean =>
  type === 'error' || (type === 'goaway' && (facts?.goaway?.code !== 'NO_ERROR' || !!facts.goaway.refused));

/** Some events are drawn in another way. Half a row has no room for the ordinary ones. */
function markOf(event: TimelineEvent, close: Close | null, isHalf: boolean): string | undefined {
  const { type, keepAlive, far } = event;
  if (type === 'close') return close && !far ? closeMark(close) : undefined;
  if (DRAWN_AS_BARS.has(type) || holdOf(event) || (isHalf && SIX_EVENTS.includes(type))) return undefined;
  if (type === 'keepAlive' && !keepAlive) return 'keepAlive refused';
  if (isGrave(event)) return 'rare error';
  return SIX_EVENTS.includes(type) ? type : type === 'gap' ? 'rare gap' : 'rare';
}

const DRAWN_AS_BARS = new Set<EventType>(['queue', 'lookup', 'connect', 'tls', 'streamReset']);

interface BarProps {
  kind: string;
  /** Without one it has no label. */
  name: string | undefined;
  about: string;
  stretch: Stretch;
  scale: Scale;
}

function Bar({ kind, name, about, stretch: { fromMs, toMs, open }, scale }: BarProps): VNode | null {
  if (!inView(scale, fromMs, toMs)) return null;
  const left = scale.x(fromMs);
  const width = scale.x(toMs) - left;
  const length = formatDuration(toMs - fromMs);
  const soFar = open ? ' so far' : '';
  const label = name && [`${name} ${length}${soFar}`, `${name} ${length}`, length].find((text) => fits(text, width));
  return (
    <i
      class={`${kind}${open && toMs <= scale.toMs ? ' unended' : ''}`}
      style={{ left: px(left), width: px(width) }}
      title={printable(`${about}: ${length}${soFar}`)}
    >
      {label && <span>{label}</span>}
    </i>
  );
}

/** Only what these rows have. */
export function Legend({ lanes, role }: { lanes: readonly Lane[]; role: Role }): VNode {
  const seen = useMemo(() => {
    const kinds = new Set<string>();
    for (const lane of lanes) {
      if ('far' in lane && lane.far) kinds.add([lane.role, lane.far.role].includes('observer') ? 'copies' : 'ends');
      for (const strand of strandsOf(lane)) {
        for (const { phase } of strand.segments) kinds.add(phase === 'handler' ? phaseName(phase, strand.role) : phase);
        for (const { kind } of strand.holds) kinds.add(kind);
      }
      for (const { type } of lane.events) kinds.add(`mark ${type}`);
    }
    return kinds;
  }, [lanes]);
  const bars = (Object.keys(PHASES) as Phase[]).flatMap((phase): [Phase, Role][] => {
    if (phase !== 'handler') return seen.has(phase) ? [[phase, role]] : [];
    return (['client', 'server'] as const).filter((end) => seen.has(phaseName(phase, end))).map((end) => [phase, end]);
  });
  return (
    <div class="legend">
      <span>
        {bars.map(([phase, end]) => (
          <small title={PHASES[phase].about}>
            <i class={barClass(phase, end)} />
            {phaseName(phase, end)}
          </small>
        ))}
        {(Object.keys(HOLD_NAMES) as Hold['kind'][]).map(
          (kind) =>
            seen.has(kind) && (
              <small>
                <i class={`bar hold ${kind}`} />
                {HOLD_NAMES[kind]}
              </small>
            ),
        )}
        <small title="A long stretch in which nothing happened, drawn short">
          <i class="fold" />
          compressed
        </small>
        {seen.has('ends') && <small>two bars: the client above, the server below</small>}
        {seen.has('copies') && !seen.has('ends') && <small>two bars: two records of one socket</small>}
      </span>
      <span>
        {SIX_EVENTS.filter((type) => seen.has(`mark ${type}`)).map((type) => (
          <small>
            <i class={`mark ${type}`} />
            {eventName(type, role)}
          </small>
        ))}
        <small title="A timeout, an error, a ping or another rare event">
          <i class="mark rare" />
          other
        </small>
      </span>
    </div>
  );
}
