// What the timeline calls its rows.
import type { VNode } from 'preact';
import { hostOf } from '../../../src/model/chain.js';
import { capitalize, formatCount, formatDuration, formatNumber, printable } from '../../../src/model/format.js';
import { streamNote } from '../../../src/model/http2.js';
import { isHung, isWork } from '../../../src/model/phases.js';
import type { EpisodeKind } from '../../../src/model/tcp.js';
import type { Close, Exchange, Request, Timeline, TimelineEvent } from '../../../src/model/views.js';
import { whom } from '../../../src/model/waiting.js';
import { causeLabel, requestLine, stateLabel } from '../lib/text.js';
import { StatusCode } from '../parts.js';
import type { Lane } from './lanes.js';

/** A request's status, and what became of it where the status does not say. */
export function Result({
  of,
}: {
  of: Pick<Request, 'status' | 'outcome' | 'failed'> & Partial<Pick<Request, 'grpc'>>;
}): VNode {
  const { status, outcome, failed, grpc } = of;
  const word = outcome === 'answered' ? (grpc?.status ? grpc.statusName : null) : outcome;
  return (
    <>
      {!grpc?.status && <StatusCode status={status} />}
      {word && word !== 'pending' && <span class={failed ? 'status failed' : 'status'}>{word}</span>}
    </>
  );
}

function decision(exchange: Exchange): string | undefined {
  const { keepAlive, incomplete, waiting, outcome, streamId } = exchange;
  if (incomplete) return 'records dropped';
  const wait = waiting ? stateLabel(waiting.state) : undefined;
  if (streamId !== null) return [`stream ${streamId}`, streamNote(exchange) ?? wait].filter(Boolean).join(', ');
  if (!keepAlive) return wait ?? (outcome === 'pending' ? 'unfinished' : undefined);
  return keepAlive.reason === 'persistent' ? 'kept alive' : `not kept alive: ${causeLabel(keepAlive.reason)}`;
}

const EPISODES: Record<EpisodeKind, string> = {
  syn_retry: 'SYN repeated',
  retransmission: 'Retransmission',
  missing: 'Bytes lost on the way',
  zero_window: 'Zero window',
  keep_alive: 'TCP keep-alive',
  nagle: 'Delayed ACK',
  icmp: 'ICMP error',
};

function signalTitle({ type, facts, episode }: TimelineEvent, count: number): string {
  if (type === 'ping') return count === 1 ? 'Ping' : formatCount(count, 'ping');
  const goaway = facts?.goaway;
  const title = episode ? EPISODES[episode.kind] : type === 'stall' ? 'Event loop stalled' : type.toUpperCase();
  const code = goaway && goaway.code !== 'NO_ERROR' ? ` ${goaway.code}` : '';
  return `${title}${code}${count > 1 ? `, ${formatNumber(count)} times` : ''}`;
}

function signalNote({ summary, facts }: TimelineEvent): string {
  if (!facts?.goaway) return summary.replace(/^ping |event loop /, '');
  const { by, code, debug, refused } = facts.goaway;
  const lost = refused && `${formatCount(refused, 'stream')} refused`;
  return [`from the ${by}`, code === 'NO_ERROR' && 'graceful', lost, debug && `“${debug}”`].filter(Boolean).join(', ');
}

/** The other end's close, where that end saw what this one only deduced. Otherwise its own. */
export function surestClose({ close, otherEnd }: Timeline): Close | null {
  const far = otherEnd?.close;
  return close?.inferred && far && !far.inferred && far.by === close.by ? { ...far, routine: close.routine } : close;
}

function endTitle({ close, asOf, transport }: Timeline): string {
  if (!close) return asOf ? 'Open when recording ended' : 'Still open';
  const odd = close.how === 'rst' && transport?.tcp?.oddReset;
  if (odd) return `Reset in the ${odd.as}’s name`;
  const verb = close.how === 'rst' ? 'reset' : 'closed';
  return capitalize(close.by === 'unknown' ? verb : `${verb} by the ${close.by}`);
}

export function titleOf(lane: Lane, timeline: Timeline): string {
  switch (lane.kind) {
    case 'start':
      return timeline.role === 'server' ? 'Accepted' : 'Opened';
    case 'skipped':
      return `${formatCount(lane.last - lane.first + 1, 'request')} not kept`;
    case 'signal':
      return printable(signalTitle(lane.events[0]!, lane.events.length));
    case 'end':
      return endTitle(timeline);
    default:
      return requestLine(lane.exchange);
  }
}

function noteOf(lane: Lane, timeline: Timeline): string {
  const tookMs = (lane.segments.findLast(isWork)?.toMs ?? 0) - (lane.segments[0]?.fromMs ?? 0);
  switch (lane.kind) {
    case 'start':
      return timeline.role === 'client' ? `to ${hostOf(timeline)}` : (lane.events[0]?.summary ?? '');
    case 'skipped':
      return 'ignored, dropped, sampled away or past retention';
    case 'signal':
      return signalNote(lane.events[0]!);
    case 'end': {
      const [close, { waiting }] = [surestClose(timeline), timeline];
      if (close) return `${close.inferred ? 'probably ' : ''}${causeLabel(close.cause)}`;
      return waiting ? `${stateLabel(waiting.state)}, on ${whom(waiting.on)}` : stateLabel(null);
    }
    case 'joined':
      return `${formatDuration(tookMs)} · ${lane.carrier.direction === 'upstream' ? 'to' : 'from'} ${lane.carrier.party}`;
    case 'exchange':
      return [formatDuration(tookMs), decision(lane.exchange)].filter(Boolean).join(' · ');
  }
}

function numberOf(lane: Lane): string {
  if (lane.kind === 'joined') return lane.carrier.direction === 'upstream' ? '↳' : '↰';
  return lane.kind === 'exchange' ? formatNumber(lane.exchange.number) : '';
}

export function LaneLabel({ lane, timeline }: { lane: Lane; timeline: Timeline }): VNode {
  const title = titleOf(lane, timeline);
  const note = printable(noteOf(lane, timeline));
  const notable = 'exchange' in lane && (lane.exchange.keepAlive?.keep === false || isHung(lane.exchange.waiting));
  return (
    <span class="label" style={lane.kind === 'joined' ? { '--depth': lane.carrier.depth } : undefined}>
      <small class="number">{numberOf(lane)}</small>
      <span class="cell">
        {'exchange' in lane ? (
          <span class="line">
            <code class="clip" title={title}>
              {title}
            </code>
            <Result of={lane.exchange} />
          </span>
        ) : (
          <b class="clip">{title}</b>
        )}
        <small class={notable ? 'clip strong' : 'clip'} title={note}>
          {note}
        </small>
      </span>
    </span>
  );
}
