// The side panel: the selected row, then the connection, its slowest requests and its settings.
import type { ComponentChildren, VNode } from 'preact';
import type { JoinedTimeline } from '../../../src/model/api.js';
import type { Highlights } from '../../../src/model/chain.js';
import { describeDecryption } from '../../../src/model/decryption.js';
import type { Settings } from '../../../src/model/facts.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatEndpoint,
  formatNumber,
  printable,
} from '../../../src/model/format.js';
import { describeHttp2, streamNote } from '../../../src/model/http2.js';
import { eventName, HOLD_NAMES, phaseName, PHASES, tcpOfEitherEnd } from '../../../src/model/phases.js';
import { knowsBytes } from '../../../src/model/samples.js';
import { describeTcp } from '../../../src/model/tcp.js';
import { firstToClose } from '../../../src/model/timeline.js';
import { describeTransport } from '../../../src/model/transport.js';
import type { Connection, Exchange } from '../../../src/model/views.js';
import { connectionHref, requestHref } from '../lib/href.js';
import { explanationOf, requestLine } from '../lib/text.js';
import { CopyButton, Outcome } from '../parts.js';
import { Result, titleOf } from './labels.js';
import type { Lane, Strand } from './lanes.js';
import { logOf } from './log.js';
import { exactTime } from './ticks.js';
import { barClass } from './track.js';

interface Props {
  timeline: JoinedTimeline;
  jaegerUrl: string | null;
}

/** One that has no value is left out. */
type Fact = [name: string, value: ComponentChildren];

const MAX_EVENTS = 50;

/** Among fewer requests than this, the slowest is plain to see, and is not listed. */
const MANY_REQUESTS = 10;

export const Details = ({
  timeline,
  highlights,
  lane,
  jaegerUrl,
}: Props & { highlights: Highlights; lane: Lane | undefined }): VNode => (
  <aside class="panel details" aria-label="Details">
    {lane && <LaneDetails lane={lane} focus={highlights.focus?.number} timeline={timeline} jaegerUrl={jaegerUrl} />}
    {timeline.requests >= MANY_REQUESTS && highlights.slowest.length > 0 && (
      <Slowest id={timeline.id} {...highlights} />
    )}
    <section>
      <header class="line spread">
        <h2>Connection</h2>
        <CopyButton text={() => logOf(timeline, highlights.focus)}>Copy log</CopyButton>
      </header>
      <Facts facts={connectionFacts({ timeline, jaegerUrl })} />
      {!lane && !timeline.lowerBounds && <p class="muted hint">Select a row for its times and events.</p>}
    </section>
    <Phrases title="HTTP/2" phrases={describeHttp2(timeline.http2)} />
    <Phrases title="TCP" phrases={describeTcp(tcpOfEitherEnd(timeline))} />
    {timeline.listener && (
      <SettingsOf title="Server settings" settings={timeline.listener.settings} timeline={timeline} />
    )}
    {timeline.pool && <SettingsOf title="Pool settings" settings={timeline.pool.settings} timeline={timeline} />}
  </aside>
);

const Phrases = ({ title, phrases }: { title: string; phrases: string[] }): VNode | null =>
  phrases.length === 0 ? null : (
    <section aria-label={title}>
      <h2>{title}</h2>
      {phrases.map((phrase) => (
        <p class="phrase">{printable(phrase)}</p>
      ))}
    </section>
  );

const Slowest = ({ id, slowest, slowestFrom }: Highlights & { id: string }): VNode => (
  <section aria-label="Slowest requests">
    <h2>Slowest {slowestFrom > 1 && <small>from request {formatNumber(slowestFrom)} on</small>}</h2>
    {slowest.map((request) => (
      <a class="line standout" href={requestHref(id, request.number)}>
        <small style={{ width: `${Math.max(...slowest.map(({ number }) => formatNumber(number).length))}ch` }}>
          {formatNumber(request.number)}
        </small>
        <code class="clip">{requestLine(request)}</code>
        {request.failed && <Result of={request} />}
        <span class="took">{formatDuration(request.durationMs)}</span>
      </a>
    ))}
  </section>
);

function headingOf(lane: Lane, timeline: JoinedTimeline): string {
  if (lane.kind === 'exchange') return `Request ${formatNumber(lane.exchange.number)}`;
  if (lane.kind !== 'joined') return titleOf(lane, timeline);
  return lane.carrier.direction === 'upstream' ? 'Upstream request' : 'Made for this request';
}

function LaneDetails({ lane, focus, timeline, jaegerUrl }: Props & { lane: Lane; focus: number | undefined }): VNode {
  const { exchange, far, omitted } = 'exchange' in lane ? lane : ({} as Partial<Lane & { kind: 'exchange' }>);
  const carrier = lane.kind === 'joined' ? lane.carrier : undefined;
  return (
    <section aria-label="Selected row">
      <header class="line spread">
        <h2>{headingOf(lane, timeline)}</h2>
        {exchange && (carrier || exchange.number !== focus) && (
          <a href={requestHref(carrier?.id ?? timeline.id, exchange.number)}>Explain it</a>
        )}
      </header>
      {exchange && (
        <>
          <p class="line wrap">
            <code>{titleOf(lane, timeline)}</code> <Result of={exchange} />
          </p>
          <Facts facts={exchangeFacts(exchange, jaegerUrl)} />
        </>
      )}
      {!!omitted && <p class="muted hint">{formatCount(omitted, 'more request')} made for it, not drawn.</p>}
      {lane.kind === 'end' && <p class="muted">{printable(explanationOf(timeline))}</p>}
      {lane.kind === 'skipped' && (
        <p class="muted">
          They matched ignorePath, their records were dropped or sampled away, or retention has removed them.
        </p>
      )}
      <Times strand={lane} title={far ? endTitle(carrier?.connection ?? timeline) : 'Time'} />
      {far && <Times strand={far} title={endTitle(far.connection)} />}
      {far && Math.abs(far.movedMs) >= 1 && (
        <p class="muted hint">Moved by {formatDuration(Math.abs(far.movedMs))} to fit, since the two clocks differ.</p>
      )}
      {lane.events.length > 0 && <h3>Events</h3>}
      {lane.events.slice(-MAX_EVENTS).map(({ type, offsetMs, summary }) => (
        <div class="event">
          <b>{eventName(type, lane.role)}</b>
          <span class="muted">{printable(summary)}</span>
          <small>{`+${formatDuration(offsetMs - (exchange?.offsets.called ?? lane.fromMs))}`}</small>
        </div>
      ))}
      {carrier && <Record title="Its connection" id={carrier.id} request={exchange!} connection={carrier.connection} />}
      {far && <Record title="The other end" id={far.connection.id} request={far.exchange} />}
    </section>
  );
}

const endTitle = ({ role, service }: Connection): string =>
  printable(`Time ${role === 'observer' ? 'on the wire' : `at the ${role}`} (${service})`);

const Times = ({ strand: { role, segments, holds }, title }: { strand: Strand; title: string }): VNode => (
  <>
    {segments.length > 0 && <h3>{title}</h3>}
    {segments.map(({ phase, fromMs, toMs, open }) => (
      <div class="line" title={PHASES[phase].about}>
        <i class={barClass(phase, role)} />
        <span class="grow">{phaseName(phase, role)}</span>
        {formatDuration(toMs - fromMs)}
        {open && ' so far'}
      </div>
    ))}
    {segments.length > 0 &&
      holds.map(({ kind, fromMs, toMs, summary }) => (
        <div class="line" title={printable(summary)}>
          <i class={`bar hold ${kind}`} />
          <span class="grow">meanwhile: {HOLD_NAMES[kind]}</span>
          {formatDuration(toMs - fromMs)}
        </div>
      ))}
  </>
);

const Record = (props: { title: string; id: string; request: Exchange; connection?: Connection }): VNode => (
  <>
    <h3>{props.title}</h3>
    <p class="cell">
      <a class="mono" href={requestHref(props.id, props.request.number)}>
        {props.id}
      </a>
      {props.connection && <Outcome connection={props.connection} />}
      {props.connection && <span class="muted">{printable(explanationOf(props.connection))}</span>}
    </p>
  </>
);

function exchangeFacts(exchange: Exchange, jaegerUrl: string | null): Fact[] {
  const { route, requestBytes, responseBytes, keepAlive, callSite, traceId, incomplete, streamId, waiting } = exchange;
  return [
    ['Route', route],
    ['Stream', streamId !== null && [streamId, streamNote(exchange)].filter(Boolean).join(', ')],
    ['Waiting', waiting?.explanation],
    ['Bodies', `request ${formatBytes(requestBytes)}, response ${formatBytes(responseBytes)}`],
    ['Keep-alive', streamId === null && keepAlive?.explanation],
    ['Not seen', exchange.unknownHeaders.join(', ')],
    ['Made at', callSite],
    ['Records', incomplete && 'some were dropped, so a missing time proves nothing'],
    ['Trace', <Trace id={traceId} jaegerUrl={jaegerUrl} unexported={!exchange.sampled} />],
  ];
}

function connectionFacts({ timeline, jaegerUrl }: Props): Fact[] {
  const { client, server, close, process, tls, pool, gaps, transport, otherEnd } = timeline;
  return [
    ['Client', formatEndpoint(client)],
    ['Server', formatEndpoint(server)],
    ['Protocol', timeline.protocol],
    [
      'TLS',
      tls &&
        [tls.version, tls.cipher, tls.sni, tls.resumed && 'resumed', ...describeDecryption(tls)]
          .filter(Boolean)
          .join(', '),
    ],
    ['Certificate', tls?.clientCertificate?.subject],
    ['Transport', describeTransport({ ...transport, tcp: undefined, synSequence: undefined }, !!close).join(', ')],
    [
      timeline.transport?.joinedLate ? 'Open by' : 'Opened',
      timeline.lowerBounds ? 'not known' : exactTime(timeline.openedAt),
    ],
    ['Closed', close && exactTime(close.at)],
    ['Cause', close && `${close.cause}${close.inferred ? ' (inferred)' : ''}`],
    ['First to close', close && firstToClose(close, transport)],
    ['To server', knowsBytes(timeline) && formatBytes(timeline.bytesToServer)],
    ['To client', knowsBytes(timeline) && formatBytes(timeline.bytesToClient)],
    ['Made at', timeline.callSite],
    [
      'Pool now',
      pool && `${pool.kind} for ${pool.origin}: ${pool.active} active, ${pool.idle} idle, ${pool.queued} queued`,
    ],
    ['Seen by', `${timeline.source}, as the ${timeline.role}`],
    [
      'Other end',
      otherEnd && <a href={connectionHref(otherEnd.id)}>{printable(`${otherEnd.service}, as the ${otherEnd.role}`)}</a>,
    ],
    [
      'Process',
      <span class="clip" title={printable(process.command)}>
        {printable(`${process.pid} on ${process.host}`)}
      </span>,
    ],
    ['Dropped', gaps > 0 && `${formatNumber(gaps)} of its records`],
    ['Trace', <Trace id={timeline.traceId} jaegerUrl={jaegerUrl} />],
  ];
}

const Facts = ({ facts }: { facts: Fact[] }): VNode => (
  <dl class="facts">
    {facts.map(
      ([name, value]) =>
        value && (
          <>
            <dt>{name}</dt>
            <dd>{typeof value === 'string' ? printable(value) : value}</dd>
          </>
        ),
    )}
  </dl>
);

const Trace = ({
  id,
  jaegerUrl,
  unexported,
}: {
  id: string;
  jaegerUrl: string | null;
  unexported?: boolean;
}): VNode => (
  <span class="cell">
    <span class="mono trace">{id}</span>
    {jaegerUrl && (
      <span>
        <a href={`${jaegerUrl}/trace/${id}`} target="_blank" rel="noreferrer">
          Open in Jaeger
        </a>
        {unexported && <small> (not exported live)</small>}
      </span>
    )}
  </span>
);

/** The setting that closed the connection, or that will, is marked. */
function SettingsOf({
  title,
  settings,
  timeline,
}: {
  title: string;
  settings: Settings;
  timeline: JoinedTimeline;
}): VNode {
  const decisive = (timeline.close?.facts.setting ?? timeline.waiting?.deadline?.timer)?.split('.').at(-1);
  return (
    <details>
      <summary>{title}</summary>
      {Object.entries(settings).map(([name, value]) => (
        <div class={name.split('.').at(-1) === decisive ? 'setting decisive' : 'setting'}>
          <span>{printable(name)}</span>
          <span>{printable(Array.isArray(value) ? value.join(', ') : String(value))}</span>
        </div>
      ))}
    </details>
  );
}
