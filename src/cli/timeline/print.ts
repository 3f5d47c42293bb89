// One connection in the terminal: the answer first, then the evidence.
import { hostOf, type Highlights } from '../../model/chain.js';
import { describeDecryption } from '../../model/decryption.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatEndpoint,
  formatEnds,
  formatNumber,
  formatRequest,
  uncapitalize,
} from '../../model/format.js';
import { describeHttp2 } from '../../model/http2.js';
import { isJoinedLate } from '../../model/joined-late.js';
import { eventName, eventsOf, tcpOfEitherEnd } from '../../model/phases.js';
import { isRaw } from '../../model/protocols.js';
import { inRequestStory } from '../../model/request.js';
import { knowsBytes } from '../../model/samples.js';
import type { EventType } from '../../model/terms.js';
import { describeTcp } from '../../model/tcp.js';
import { describeTransport } from '../../model/transport.js';
import type { Connection, Timeline, TimelineEvent } from '../../model/views.js';
import { explanation, outcome } from '../connection-table.js';
import { Table } from '../table.js';
import { print, printParagraph, styled, type Span } from '../terminal.js';
import { printChain, printFact, printRequests } from './requests.js';

const JOINED_SHOWN = 10;
/** Among more requests than this, the bars say enough of each one's ordinary events. */
const FEW_REQUESTS = 5;
const EVENTS_SHOWN = 60;

/** `whole`: every event is listed. */
export function printTimeline(timeline: Timeline, highlights: Highlights, whole: boolean): void {
  const { close } = timeline;
  const { focus } = highlights;
  print(styled('bold', timeline.id), '  ', formatEnds(timeline), '  ', outcome(timeline));
  print();
  if (focus) {
    const request = `Request ${formatNumber(focus.number)}, ${formatRequest(focus)}`;
    printParagraph(`${request}: ${uncapitalize(focus.explanation)}`, 0, focus.failed ? 'red' : 'bold');
    printChain(highlights.chain);
    print();
  }
  // A request that ended with its connection has told that story.
  const own = explanation(timeline);
  if (![own, inRequestStory(own)].some((told) => focus?.explanation.includes(told))) {
    const style = focus ? undefined : close && !close.routine ? 'red' : 'bold';
    printParagraph(focus ? `The connection: ${uncapitalize(own)}` : own, 0, style);
    print();
  }
  for (const [name, value] of facts(timeline)) if (value) printFact(name, value);
  printRequests(timeline, highlights);
  printEvents(timeline, focus?.number ?? timeline.exchanges.at(-1)?.number, whole);
  printJoined(timeline);
}

const listed = (...parts: (string | false | null | undefined)[]): string => parts.filter(Boolean).join(', ');

const seenBy = ({ service, source, role, process: { pid, host } }: Connection): string =>
  `${service} (${source}, as ${role}), process ${pid} on ${host}`;

const lines = (name: string, texts: string[]): [string, string][] =>
  texts.map((text, index) => [index === 0 ? name : '', text]);

function facts(timeline: Timeline): [string, string | false | null][] {
  const { tls, pool, close, otherEnd } = timeline;
  const late = isJoinedLate(timeline);
  const lasted = `${close ? 'lasted' : 'open for'} ${late ? 'at least ' : ''}${formatDuration(timeline.durationMs)}`;
  const bytes = `${formatBytes(timeline.bytesToServer)} to the server, ${formatBytes(timeline.bytesToClient)} to the client`;
  const certificate = tls?.clientCertificate && `client ${tls.clientCertificate.subject}`;
  return [
    [
      'opened',
      timeline.lowerBounds
        ? `not known; it was open at ${timeline.asOf}`
        : listed((late ? 'by ' : '') + timeline.openedAt, lasted),
    ],
    [
      'carried',
      listed(
        timeline.protocol,
        !isRaw(timeline) && formatCount(timeline.requests, 'request'),
        knowsBytes(timeline) && bytes,
      ),
    ],
    [
      'tls',
      tls &&
        listed(
          tls.version,
          tls.cipher,
          tls.sni,
          tls.alpn,
          tls.resumed && 'resumed',
          certificate,
          ...describeDecryption(tls),
        ),
    ],
    ['transport', describeTransport({ ...timeline.transport, tcp: undefined }, !!timeline.close).join(', ')],
    ...lines('tcp', describeTcp(tcpOfEitherEnd(timeline))),
    ...lines('http/2', describeHttp2(timeline.http2)),
    ['seen by', seenBy(timeline)],
    ['exit', timeline.exit && `${timeline.exit.at}: ${uncapitalize(timeline.exit.explanation).slice(0, -1)}`],
    ['other end', otherEnd && `${otherEnd.id}, seen by ${seenBy(otherEnd)}`],
    ['made at', timeline.callSite],
    ['pool', pool && `${pool.kind}: ${pool.active} active, ${pool.idle} idle, ${pool.queued} queued`],
    ['trace', timeline.traceId],
    ['gaps', timeline.gaps > 0 && `${formatCount(timeline.gaps, 'record')} dropped`],
  ];
}

const ORDINARY: readonly EventType[] = ['parse', 'commit', 'endRequest', 'keepAlive'];
const ALARMING: readonly EventType[] = ['timeout', 'error', 'gap', 'stall', 'streamReset', 'flowStall', 'tcp'];

/** The first and the last of those that are not routine, and all of the request that is told of. */
function selectEvents(all: TimelineEvent[], requests: number, told: number | undefined): TimelineEvent[] {
  const isRoutine = ({ type, exchange, keepAlive }: TimelineEvent): boolean =>
    requests > FEW_REQUESTS && exchange !== told && ORDINARY.includes(type) && keepAlive !== false;
  return all
    .filter((event) => !isRoutine(event))
    .filter(
      ({ exchange }, index, { length }) =>
        index < EVENTS_SHOWN / 3 || index >= length - (EVENTS_SHOWN * 2) / 3 || (told && exchange === told),
    );
}

function printEvents(timeline: Timeline, told: number | undefined, whole: boolean): void {
  const all = eventsOf(timeline);
  if (all.length === 0) return;
  const events = whole ? all : selectEvents(all, timeline.exchanges.length, told);
  const sincePrevious = new Map(
    events.map((event, at) => [event, event.offsetMs - (events[at - 1] ?? event).offsetMs]),
  );
  const summary = ({ type, summary: text, keepAlive }: TimelineEvent): Span =>
    styled(keepAlive === false || ALARMING.includes(type) ? 'yellow' : undefined, text);
  print();
  new Table<TimelineEvent>([
    { title: 'AT', cell: ({ offsetMs }) => formatDuration(offsetMs), right: true },
    { title: 'AFTER', cell: (event) => styled('dim', `+${formatDuration(sincePrevious.get(event)!)}`), right: true },
    { title: '#', cell: ({ exchange }) => (exchange === undefined ? '' : formatNumber(exchange)), right: true },
    { title: 'EVENT', cell: ({ type }) => styled('bold', eventName(type, timeline.role)) },
    { title: '', cell: summary, rest: true },
  ]).print(events);
  const hidden = all.length - events.length;
  if (hidden > 0) print(styled('dim', `--events lists ${formatNumber(hidden)} more.`));
}

/** Joined connections that are in trouble come first, since after a 502 they have the answer. */
function printJoined({ joined, exchanges }: Timeline): void {
  const trouble = ({ close }: Connection): number => Number(close !== null && !close.routine);
  for (const other of joined.toSorted((a, b) => trouble(b) - trouble(a)).slice(0, JOINED_SHOWN)) {
    const upstream = exchanges.filter((each) => each.upstream.some(({ connection }) => connection === other.id));
    const mine = upstream.length > 0 ? upstream : exchanges.filter(({ causedBy }) => causedBy?.connection === other.id);
    const which = mine.length === 1 ? `request ${formatNumber(mine[0]!.number)}` : formatCount(mine.length, 'request');
    print();
    print(
      `${upstream.length > 0 ? 'Upstream' : 'Caller'} of ${which}: `,
      styled('bold', other.id),
      `  ${upstream.length > 0 ? hostOf(other) : formatEndpoint(other.client)}  `,
      outcome(other),
    );
    printParagraph(explanation(other), 2);
  }
  if (joined.length > JOINED_SHOWN) print(styled('dim', 'More joined connections are in --json and the dashboard.'));
}
