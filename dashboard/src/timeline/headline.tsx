// What the page leads with: one request's story where it has one to tell, and the connection's.
import type { VNode } from 'preact';
import { hostOf, nameHost, type Highlights } from '../../../src/model/chain.js';
import { formatCount, formatDuration, formatEndpoint, formatNumber, printable } from '../../../src/model/format.js';
import { isHung } from '../../../src/model/phases.js';
import { inRequestStory } from '../../../src/model/request.js';
import type { Request, Timeline } from '../../../src/model/views.js';
import { clockTime, explanationOf, requestLine } from '../lib/text.js';
import { Countdown } from '../list/countdown.js';
import { Glyph, Outcome, toneOf, type Tone } from '../parts.js';
import { Result } from './labels.js';

/** A longer story is set in smaller type. */
const HEADING_CHARACTERS = 170;
/** Where a story moves on to the next record. */
const NEXT_STEP = /(?<=\. )(?=Its upstream |At the (?:server|client) \()/;

/** A story that is followed upstream has a line for each step. The last is where it leads. */
function Story({ text }: { text: string }): VNode {
  if (text.length <= HEADING_CHARACTERS) return <h1>{printable(text)}</h1>;
  return (
    <h1 class="long">
      {text.split(NEXT_STEP).map((step) => (
        <span>{printable(step)}</span>
      ))}
    </h1>
  );
}

export function Headline({ timeline, highlights }: { timeline: Timeline; highlights: Highlights }): VNode {
  const { waiting, role } = timeline;
  const { focus, chain } = highlights;
  const own = explanationOf(timeline);
  // Whether the request's story has the connection's in it. While it is pending their texts cannot be compared, since
  // the two are read at different moments.
  const isTold =
    focus?.outcome === 'pending'
      ? focus.number === timeline.lastRequest?.number && !timeline.streams
      : [own, inRequestStory(own)].some((told) => focus?.explanation.includes(told));
  return (
    <section class={`panel headline ${toneOf(timeline)}`}>
      {focus && <RequestStory request={focus} hung={isHung(chain[0]!.near.exchange.waiting)} />}
      <div class="of-connection">
        <div class="cell grow">
          <div class="line wrap">
            {focus && <span class="muted">Its connection</span>}
            <Outcome connection={timeline} />
            {focus && !isTold && <span class="muted">{printable(own)}</span>}
          </div>
          {!focus && <Story text={own} />}
          <Summary timeline={timeline} />
        </div>
        {waiting && <Countdown waiting={waiting} observed={role === 'observer' || !!timeline.lowerBounds} />}
      </div>
    </section>
  );
}

function RequestStory({ request, hung }: { request: Request; hung: boolean }): VNode {
  const { number, streamId, failed, outcome, at, explanation } = request;
  const pending = outcome === 'pending';
  const tone: Tone = failed ? 'trouble' : hung ? 'warning' : pending ? 'open' : 'routine';
  const verdict = failed ? ' failed' : hung ? ' hangs' : '';
  return (
    <div class="cell of-request">
      <div class={`outcome ${tone}`}>
        <Glyph tone={tone} />
        <b>{`Request ${formatNumber(number)}${verdict}`}</b>
        <code class="clip">{requestLine(request)}</code>
        <Result of={request} />
        <span class="muted">
          {streamId !== null && `stream ${streamId}, `}at {clockTime(at)}
        </span>
      </div>
      <Story text={explanation} />
    </div>
  );
}

function Summary({ timeline }: { timeline: Timeline }): VNode {
  const { id, service, role, requests, durationMs, openedAt, otherEnd, client } = timeline;
  const serviceAs = (side: string): string | null =>
    [timeline, otherEnd].find((end) => end?.role === side)?.service ?? null;
  const from = nameHost(serviceAs('client'), formatEndpoint(client));
  return (
    <p class="muted summary">
      <span class="mono">{id}</span>
      {role === 'observer' && <span>{printable(service)}</span>}
      <span>{printable(`${from} → ${nameHost(serviceAs('server'), hostOf(timeline))}`)}</span>
      {role === 'client' && <span>outgoing</span>}
      {!timeline.lowerBounds && (
        <>
          <span>
            {timeline.transport?.joinedLate ? 'joined late, open by' : 'opened'} {clockTime(openedAt)}
          </span>
          <span>
            {formatCount(requests, timeline.protocol === 'http/2' ? 'stream' : 'request')} in{' '}
            {formatDuration(durationMs)}
          </span>
        </>
      )}
    </p>
  );
}
