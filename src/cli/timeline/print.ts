// One connection in the terminal: the answer first, then the evidence.
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatEndpoint,
  formatNumber,
  uncapitalize,
} from '../../model/format.js';
import { isRaw } from '../../model/protocols.js';
import { inRequestStory } from '../../model/request.js';
import { knowsBytes } from '../../model/samples.js';
import type { EventType } from '../../model/terms.js';
import { describeTcp } from '../../model/tcp.js';
import { describeTransport } from '../../model/transport.js';
import type { Connection, Exchange, Timeline, TimelineEvent } from '../../model/views.js';
import { explanation, outcome } from '../connection-table.js';
import { outcomeCell, statusCell } from '../request-cells.js';
import { Table } from '../table.js';
import { lineWidth, print, printParagraph, styled, type Span } from '../terminal.js';
import { drawBar, GLYPHS, scaleOf, stretchesOf } from './bar.js';

const BAR_WIDTH = { least: 20, most: 60 };
/** What the other columns of an exchange's row take, at most. */
const BESIDE_BAR = 60;
const JOINED_SHOWN = 10;

/** `far` is the record of the same socket from its other end. */
export function printTimeline(timeline: Timeline, far?: Timeline): void {
  const { close, focus } = timeline;
  print(styled('bold', timeline.id), '  ', ends(timeline), '  ', outcome(timeline));
  print();
  if (focus) {
    const request =
      `Request ${formatNumber(focus.number)}, ${focus.method ?? '(unreadable)'} ${focus.path ?? ''}`.trim();
    printParagraph(`${request}: ${uncapitalize(focus.explanation)}`, 0, focus.failed ? 'red' : 'bold');
    print();
  }
  // A request that ended with its connection has told that story.
  const own = explanation(timeline);
  if (![own, inRequestStory(own)].some((told) => focus?.explanation.includes(told))) {
    const style = focus ? undefined : close && !close.routine ? 'red' : 'bold';
    printParagraph(focus ? `The connection: ${uncapitalize(own)}` : own, 0, style);
    print();
  }
  for (const [name, value] of facts(timeline)) if (value) print(styled('dim', name.padEnd(10)), value);
  printBars(timeline);
  printEvents(far ? withFarEvents(timeline, far) : timeline.events);
  printJoined(timeline);
}

const ends = ({ client, server }: Connection): string => `${formatEndpoint(client)} → ${formatEndpoint(server)}`;

const listed = (...parts: (string | false | null | undefined)[]): string => parts.filter(Boolean).join(', ');

const seenBy = ({ service, source, role, process: { pid, host } }: Connection): string =>
  `${service} (${source}, as ${role}), process ${pid} on ${host}`;

function facts(timeline: Timeline): [string, string | false | null][] {
  const { tls, pool, close, otherEnd } = timeline;
  const lasted = `${close ? 'lasted' : 'open for'} ${formatDuration(timeline.durationMs)}`;
  const bytes = `${formatBytes(timeline.bytesToServer)} to the server, ${formatBytes(timeline.bytesToClient)} to the client`;
  const certificate = tls?.clientCertificate && `client ${tls.clientCertificate.subject}`;
  return [
    ['opened', listed(timeline.openedAt, lasted)],
    [
      'carried',
      listed(
        timeline.protocol,
        !isRaw(timeline) && formatCount(timeline.requests, 'request'),
        knowsBytes(timeline) && bytes,
      ),
    ],
    ['tls', tls && listed(tls.version, tls.cipher, tls.sni, tls.alpn, tls.resumed && 'resumed', certificate)],
    ['transport', describeTransport({ ...timeline.transport, tcp: undefined }).join(', ')],
    ...describeTcp(timeline.transport?.tcp).map((line, index): [string, string] => [index === 0 ? 'tcp' : '', line]),
    ['seen by', seenBy(timeline)],
    ['exit', timeline.exit && `${timeline.exit.at}: ${uncapitalize(timeline.exit.explanation).slice(0, -1)}`],
    ['other end', otherEnd && `${otherEnd.id}, seen by ${seenBy(otherEnd)}`],
    ['made at', timeline.callSite],
    ['pool', pool && `${pool.kind}: ${pool.active} active, ${pool.idle} idle, ${pool.queued} queued`],
    ['trace', timeline.traceId],
    ['gaps', timeline.gaps > 0 && `${formatCount(timeline.gaps, 'record')} dropped`],
  ];
}

function printBars(timeline: Timeline): void {
  const { exchanges, moreExchanges, requests, focus } = timeline;
  if (exchanges.length === 0) return;
  // Past the last exchange given, nothing is known of how the time was spent.
  const { start, endRequest } = exchanges.at(-1)!.offsets;
  const rows = stretchesOf({
    exchanges,
    durationMs: moreExchanges.after ? (endRequest ?? start) : timeline.durationMs,
  });
  const width = Math.max(BAR_WIDTH.least, Math.min(BAR_WIDTH.most, lineWidth() - BESIDE_BAR));
  const column = scaleOf(
    rows.flat().flatMap(({ fromMs, toMs }) => [fromMs, toMs]),
    width,
  );
  const bars = new Map(exchanges.map((exchange, index) => [exchange, drawBar(rows[index]!, column, width)]));

  print();
  new Table<Exchange>([
    { title: '#', cell: ({ number }) => `${number === focus?.number ? '› ' : ''}${formatNumber(number)}`, right: true },
    { title: 'REQUEST', cell: ({ method, path }) => `${method ?? '(unreadable)'} ${path ?? ''}`, most: 28 },
    {
      title: 'STATUS',
      cell: (exchange) => (exchange.outcome === 'answered' ? statusCell(exchange) : outcomeCell(exchange)),
    },
    {
      title: 'TOOK',
      cell: ({ offsets }) => (offsets.endRequest === null ? '-' : formatDuration(offsets.endRequest - offsets.called)),
      right: true,
    },
    { title: 'TIME (LOG SCALE)', cell: (exchange) => styled('cyan', bars.get(exchange)!) },
  ]).print(exchanges);
  const { before, head, handler, write, idle } = GLYPHS;
  const waited = rows.flat().some(({ phase }) => phase === 'before') ? `${before} before it was sent  ` : '';
  print(styled('dim', `${waited}${head} head  ${handler} until the response  ${write} response  ${idle} idle`));
  if (exchanges.length < requests) {
    const more =
      moreExchanges.before || moreExchanges.after ? 'See others with --from and --limit.' : 'No more were kept.';
    print(styled('dim', `These are ${formatNumber(exchanges.length)} of ${formatCount(requests, 'request')}. ${more}`));
  }
}

/** Requests and responses look the same from either end. These do not. */
const FAR_EVENTS: readonly EventType[] = ['timeout', 'error', 'stall', 'halfClose', 'close'];

function withFarEvents(own: Timeline, far: Timeline): TimelineEvent[] {
  // Two clocks may differ by more than the connection lasted, so records of two hosts are lined up by their openings.
  const oneClock = own.process.host === far.process.host && own.source !== 'capture' && far.source !== 'capture';
  const shiftMs = oneClock ? Date.parse(far.openedAt) - Date.parse(own.openedAt) : 0;
  const where = far.role === 'observer' ? 'in the other record' : `at the ${far.role}`;
  const others = far.events
    .filter(({ type }) => FAR_EVENTS.includes(type))
    .map((event) => ({
      ...event,
      offsetMs: Math.max(0, event.offsetMs + shiftMs),
      summary: `${where}: ${event.summary}`,
    }));
  return [...own.events, ...others].sort((a, b) => a.offsetMs - b.offsetMs);
}

function printEvents(events: readonly TimelineEvent[]): void {
  const sincePrevious = new Map(events.map((event, at) => [event, event.offsetMs - (events[at - 1]?.offsetMs ?? 0)]));
  const summary = ({ type, summary: text, keepAlive }: TimelineEvent): Span =>
    styled(keepAlive === false || ['timeout', 'error', 'gap', 'stall'].includes(type) ? 'yellow' : undefined, text);
  print();
  new Table<TimelineEvent>([
    { title: 'AT', cell: ({ offsetMs }) => formatDuration(offsetMs), right: true },
    { title: 'AFTER', cell: (event) => styled('dim', `+${formatDuration(sincePrevious.get(event)!)}`), right: true },
    { title: '#', cell: ({ exchange }) => (exchange === undefined ? '' : formatNumber(exchange)), right: true },
    { title: 'EVENT', cell: ({ type }) => styled('bold', type) },
    { title: '', cell: summary, rest: true },
  ]).print(events);
}

/** Those in trouble first: on a 502, that is the answer. */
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
      `  ${ends(other)}  `,
      outcome(other),
    );
    printParagraph(explanation(other), 2);
  }
  if (joined.length > JOINED_SHOWN) print(styled('dim', 'More joined connections are in --json and the dashboard.'));
}
