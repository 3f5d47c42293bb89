// How each field of each record travels in a span. One line serves both directions, and a record's new field does not
// compile until it has one. Spans outlive releases: never change a key or a usual value without raising FORMAT.
import { DECRYPTIONS, type Decryption } from '../../model/decryption.js';
import type { Exit } from '../../model/exit.js';
import type { Facts, TlsInfo } from '../../model/facts.js';
import type { Goaway, Http2End, Http2Info, StreamReset } from '../../model/http2.js';
import type {
  ConnectionRecord,
  EndingRecord,
  EventRecord,
  ExchangeRecord,
  ExchangeRef,
  ForeignTrace,
  ListenerRecord,
  PoolRecord,
  WaitRecord,
} from '../../model/records.js';
import type { ProxyHeader } from '../../model/proxy-header.js';
import { SPOKEN, type Spoken } from '../../model/spoken.js';
import { STALL_KINDS, type Stall } from '../../model/stall.js';
import {
  CLOSE_CAUSES,
  CLOSE_MANNERS,
  CLOSERS,
  OUTCOMES,
  ROLES,
  SIDES,
  SOURCES,
  WAITED_ON,
  WAITING_STATES,
  type Endpoint,
  type RareEventType,
} from '../../model/terms.js';
import { SOCKET_CONDITIONS, TCP_STATES, type KernelFacts, type Share } from '../../model/socket.js';
import type { SetBy } from '../../model/set-by.js';
import {
  EPISODE_KINDS,
  ICMP_KINDS,
  type AcceptQueue,
  type Episode,
  type Icmp,
  type OddReset,
  type Stuck,
  type Tcp,
  type TcpEnd,
} from '../../model/tcp.js';
import type { Attempt, Transport } from '../../model/transport.js';
import type { WebSocketEnd, WebSocketInfo } from '../../model/websocket.js';
import {
  amount,
  asOrigin,
  epoch,
  flag,
  listOf,
  matching,
  microTime,
  oneOf,
  optionals,
  orNull,
  record,
  settings,
  text,
  time,
  upTo,
  type Codec,
  type Field,
  type Shown,
} from './codec.js';

/** Text, because every store of Jaeger's can search for that. */
export const FORMAT = '1';

const count = upTo(2 ** 32);
const bytes = upTo(Number.MAX_SAFE_INTEGER);
const status = upTo(999);
const connectionId = matching(/^[\da-v]{8}-\d{1,16}$/);

/** A field that is usually null. */
const rare = <T>(key: string, codec: Codec<T>): Field<T | null> => [key, orNull(codec), null];

/** A field that may be missing, in a record that has others which may not. */
const optional = <T>(key: string, codec: Codec<T>): Field<T | undefined> => [
  key,
  {
    write: (value, context) => codec.write(value!, context),
    read: (json, context) => (json === null ? undefined : codec.read(json, context)),
  },
  () => null,
];

// Only names and text are taken from the attributes. So a collector that scrubs a path or an address scrubs the record
// too, while one that drops or renames an attribute cannot change a verdict.
const attribute =
  (name: string) =>
  (shown: Shown): unknown =>
    shown[name] ?? null;

function shownTarget(shown: Shown): unknown {
  const { 'url.full': full, 'url.path': path, 'url.query': query } = shown;
  if (typeof full === 'string') return full.replace(/^\w+:\/\/[^/]*/, '');
  return typeof path === 'string' && typeof query === 'string' ? `${path}?${query}` : (path ?? null);
}

/** An absolute target is written as `[origin]` where the attributes show the rest, and never with credentials. */
const target: Codec<string> = {
  write(value, { shown }) {
    const [, scheme = '', host = '', rest] = /^(?:([a-z][a-z\d+.-]*:\/\/)(?:[^/?]*@)?([^/?]*))?(.*)$/is.exec(value)!;
    return rest === shownTarget(shown) ? [scheme + host] : scheme + host + rest;
  },
  read(json, context) {
    const parts: unknown[] = Array.isArray(json) ? [json[0], shownTarget(context.shown) ?? ''] : [json];
    return parts.map((part) => text.read(part, context)).join('');
  },
};

const shownMethod = (shown: Shown): unknown =>
  shown['http.request.method_original'] ?? shown['http.request.method'] ?? null;

/** The attributes that a request's record leans on. */
export const REQUEST_ATTRIBUTES = [
  'conntrace.exchange',
  'conntrace.call_site',
  'http.request.method',
  'http.request.method_original',
  'http.route',
  'url.full',
  'url.path',
  'url.query',
];

const endpoint = (usualAddress: ((shown: Shown) => unknown) | null): Codec<Endpoint> =>
  record<Endpoint>({ address: ['a', orNull(text), usualAddress], port: rare('p', upTo(65_535)) });

const side = oneOf(SIDES);
const spoken = oneOf(Object.keys(SPOKEN) as Spoken[]);

const GOAWAY = record<Goaway>({
  by: ['by', side],
  code: ['code', text],
  lastStream: optional('last', amount),
  debug: optional('debug', text),
  refused: optional('refused', amount),
});

const HTTP2_END = optionals<Http2End>({
  maxConcurrentStreams: amount,
  initialWindowSize: amount,
  maxHeaderListSize: amount,
  pings: amount,
  pingsAnswered: amount,
  pingEveryMs: amount,
  goaway: GOAWAY,
  windowShutMs: amount,
});

const HTTP2 = optionals<Http2Info>({
  client: HTTP2_END,
  server: HTTP2_END,
  peakStreams: amount,
  fullMs: amount,
  queued: amount,
  longestQueuedMs: amount,
  partial: flag,
});

// Stalls and exits keep epoch times, not offsets, since each is known by its time across the records of many
// connections.
const STALL = record<Stall>({
  at: ['at', epoch],
  ms: ['ms', amount],
  kind: ['kind', oneOf(STALL_KINDS)],
  queuedMs: optional('queued', amount),
  startUp: optional('startUp', flag),
  request: optional(
    'in',
    record<NonNullable<Stall['request']>>({ name: ['name', text], ms: ['ms', amount], inferred: ['inferred', flag] }),
  ),
  overdue: optional(
    'overdue',
    record<NonNullable<Stall['overdue']>>({ timer: ['timer', text], timeoutMs: ['ms', amount], at: ['at', epoch] }),
  ),
});

const EXIT = record<Exit>({
  at: ['at', epoch],
  code: optional('code', amount),
  called: optional('called', flag),
  callSite: optional('site', text),
  error: optional(
    'error',
    record<NonNullable<Exit['error']>>({
      name: ['name', text],
      code: optional('code', text),
      rejection: ['rejection', flag],
    }),
  ),
  heard: optional('heard', record<NonNullable<Exit['heard']>>({ signal: ['signal', text], at: ['at', epoch] })),
  killedBy: optional('killedBy', text),
});

const WEBSOCKET_END = optionals<WebSocketEnd>({
  pings: amount,
  lastPingMs: amount,
  lastPongMs: amount,
  unansweredPingMs: amount,
  slowestPongMs: amount,
  closeMs: amount,
  closeCode: upTo(65_535),
  lost: flag,
});

const WEBSOCKET = record<WebSocketInfo>({
  closedBy: optional('by', side),
  client: ['client', WEBSOCKET_END],
  server: ['server', WEBSOCKET_END],
});

const setBy = matching(/^(node|default|hint|program|library:.{1,214})$/s) as Codec<SetBy>;

const FACTS = optionals<Facts>({
  setting: text,
  limit: amount,
  setBy,
  timerFired: optionals<NonNullable<Facts['timerFired']>>({
    setting: text,
    limit: amount,
    setBy,
    at: amount,
    heard: flag,
  }),
  status: amount,
  code: text,
  reportedAs: text,
  detail: text,
  header: text,
  callSite: text,
  unreadBytes: amount,
  requestCrossed: flag,
  mismatch: record<NonNullable<Facts['mismatch']>>({
    side: ['side', side],
    declared: ['declared', amount],
    actual: ['actual', amount],
  }),
  stall: STALL,
  exit: EXIT,
  protocol: text,
  sent: flag,
  tookMs: amount,
  slotMs: amount,
  missingBytes: amount,
  connection: text,
  reset: record<StreamReset>({ by: ['by', side], code: ['code', text] }),
  goaway: GOAWAY,
  openStreams: amount,
  by: side,
  grpcStatus: amount,
  unknownHeaders: text,
  requestUnseen: flag,
  joinedLate: flag,
  hintedMs: amount,
  gaveUp: oneOf(['timeout', 'half_close']),
  browser: flag,
  clientSpoke: spoken,
  serverSpoke: spoken,
});

const TLS = optionals<TlsInfo>({
  version: text,
  cipher: text,
  sni: text,
  alpn: text,
  resumed: flag,
  handshakeMs: amount,
  decryption: oneOf(Object.keys(DECRYPTIONS) as Decryption[]),
  closeNotify: side,
  clientCertificate: record<NonNullable<TlsInfo['clientCertificate']>>({
    subject: ['subject', text],
    issuer: ['issuer', text],
    authorized: ['authorized', flag],
  }),
});

const PROXY_HEADER = record<ProxyHeader>({
  version: ['v', amount],
  client: optional('client', endpoint(null)),
  server: optional('server', endpoint(null)),
  local: optional('local', flag),
  authority: optional('authority', text),
  alpn: optional('alpn', text),
  tls: optional('tls', text),
  vpcEndpoint: optional('vpce', text),
});

const TCP_END = optionals<TcpEnd>({
  roundTripMs: amount,
  hops: amount,
  mss: amount,
  pathMtu: amount,
  synRetries: amount,
  synWaitMs: amount,
  segments: amount,
  retransmissions: amount,
  needless: amount,
  earlyResends: amount,
  lossMs: amount,
  longestLossMs: amount,
  stuck: record<Stuck>({
    bytes: ['bytes', amount],
    ms: ['ms', amount],
    resent: optional('resent', amount),
    segmentBytes: optional('size', amount),
    quietMs: optional('quiet', amount),
    heard: optional('heard', flag),
    unseen: optional('unseen', flag),
    overtaken: optional('overtaken', flag),
    recovered: optional('recovered', flag),
  }),
  largestPassed: amount,
  icmp: record<Icmp>({
    kind: ['kind', oneOf(ICMP_KINDS)],
    from: ['from', text],
    count: ['n', amount],
    mtu: optional('mtu', amount),
  }),
  zeroWindows: amount,
  zeroWindowMs: amount,
  longestZeroWindowMs: amount,
  stillShutMs: amount,
  windowProbes: amount,
  keepAlives: amount,
  keepAlivesUnanswered: amount,
  nagleStalls: amount,
  nagleMs: amount,
  uncapturedBytes: amount,
});

const TCP = optionals<Tcp>({
  client: TCP_END,
  server: TCP_END,
  oddReset: record<OddReset>({
    as: ['as', side],
    ttl: ['ttl', amount],
    usualTtl: optional('usual', amount),
    wentOnMs: optional('wentOn', amount),
    unackedBytes: optional('unacked', amount),
    quietMs: optional('quiet', amount),
  }),
  acceptQueue: record<AcceptQueue>({
    waiting: ['waiting', amount],
    limit: ['limit', amount],
    drops: optional('drops', amount),
  }),
  episodes: listOf(
    record<Episode>({
      kind: ['kind', oneOf(EPISODE_KINDS)],
      side: ['side', side],
      atMs: ['at', amount],
      ms: ['ms', amount],
      count: ['n', amount, 1],
    }),
  ),
  moreEpisodes: amount,
});

const SHARE = record<Share>({ used: ['used', amount], limit: ['limit', amount] });

const KERNEL = record<KernelFacts>({
  state: ['state', oneOf(TCP_STATES)],
  condition: ['is', oneOf(SOCKET_CONDITIONS)],
  unreadBytes: optional('unread', amount),
  owedBytes: optional('owed', amount),
  retries: optional('retries', amount),
  readToEnd: optional('end', flag),
  untimed: optional('untimed', flag),
  segmentsSent: optional('sent', amount),
});

const TRANSPORT = optionals<Transport>({
  host: text,
  lookupMs: amount,
  ownLookup: flag,
  attempts: listOf(optionals<Attempt>({ address: text, tookMs: amount, code: text, limit: amount, setBy })),
  connectMs: amount,
  roundTripMs: amount,
  longestSilenceMs: amount,
  synSequence: amount,
  tcp: TCP,
  kernel: KERNEL,
  descriptors: SHARE,
  ports: SHARE,
  package: text,
  proxy: PROXY_HEADER,
  spokeLast: side,
  tcpKeepAlive: flag,
  tcpKeepAliveMs: amount,
  holdsProcess: flag,
  segmentsBefore: amount,
  joinedLate: flag,
});

const WAIT = record<WaitRecord>({
  state: ['s', oneOf(WAITING_STATES)],
  on: ['on', oneOf(WAITED_ON)],
  since: ['t', time],
  exchange: rare('n', count),
  deadline: rare(
    'd',
    record<NonNullable<WaitRecord['deadline']>>({
      timer: ['timer', text],
      timeoutMs: ['ms', amount],
      at: ['t', time],
      setBy: optional('by', setBy),
    }),
  ),
});

const ENDING = record<EndingRecord>({
  cause: ['cause', oneOf(CLOSE_CAUSES)],
  inferred: ['inferred', flag, false],
  facts: ['f', FACTS],
  by: ['by', oneOf(CLOSERS)],
  how: ['how', oneOf(CLOSE_MANNERS), 'fin'],
  shutAt: rare('t', time),
  state: ['s', orNull(oneOf(WAITING_STATES)), 'idle_keep_alive'],
  waitedMs: rare('w', amount),
  silenceMs: rare('q', amount),
});

export const CONNECTION = record<ConnectionRecord>({
  id: ['id', connectionId, attribute('conntrace.connection.id')],
  openedAt: ['t', asOrigin(time)],
  source: ['src', oneOf(SOURCES), 'node'],
  role: ['role', oneOf(ROLES), 'server'],
  service: { arrivesAs: '' },
  protocol: ['proto', text, 'http/1.1'],
  client: ['c', endpoint(attribute('client.address'))],
  server: ['s', endpoint(attribute('server.address'))],
  listener: rare('l', count),
  pool: rare('p', count),
  tls: rare('tls', TLS),
  transport: rare('tcp', TRANSPORT),
  http2: rare('h2', HTTP2),
  websocket: rare('ws', WEBSOCKET),
  peer: { arrivesAs: null },
  callSite: ['site', orNull(text), attribute('conntrace.call_site')],
  sampled: { arrivesAs: true },
  requests: ['n', count, attribute('conntrace.exchange')],
  bytesToServer: ['in', bytes, 0],
  bytesToClient: ['out', bytes, 0],
  lastByteAt: rare('byte', time),
  lastStatus: ['st', orNull(status), 200],
  lastIdleMs: rare('idle', amount),
  maxIdleMs: rare('most', amount),
  gaps: ['gaps', count, 0],
  wait: rare('wait', WAIT),
  ending: rare('end', ENDING),
  closedAt: rare('closed', time),
  seenUntil: rare('seen', time),
  stalled: { arrivesAs: undefined },
});

export const EXCHANGE = record<ExchangeRecord>({
  number: ['n', count, attribute('conntrace.exchange')],
  wait: rare('wait', WAIT),
  startedAt: ['t', asOrigin(microTime)],
  calledAt: rare('called', microTime),
  queuedMs: rare('queued', amount),
  streamId: rare('stream', count),
  method: ['method', orNull(text), shownMethod],
  path: ['path', orNull(target), shownTarget],
  route: ['route', orNull(text), attribute('http.route')],
  version: ['v', orNull(text), '1.1'],
  grpc: ['grpc', flag, false],
  status: ['st', orNull(status), 200],
  parsedAt: rare('p', microTime),
  bodyEndedAt: rare('b', microTime),
  committedAt: rare('c', microTime),
  endedAt: rare('e', microTime),
  decidedAt: rare('d', microTime),
  refusal: rare('refusal', oneOf(CLOSE_CAUSES)),
  outcome: ['outcome', oneOf(OUTCOMES), 'answered'],
  abortedAt: rare('aborted', microTime),
  facts: rare('f', FACTS),
  requestBytes: ['in', bytes, 0],
  responseBytes: ['out', bytes, 0],
  requestLength: rare('inLength', bytes),
  responseLength: rare('outLength', bytes),
  causedBy: rare('for', record<ExchangeRef>({ connection: ['id', connectionId], exchange: ['n', count] })),
  callSite: ['site', orNull(text), attribute('conntrace.call_site')],
  trace: rare(
    'trace',
    record<ForeignTrace>({
      relation: ['as', oneOf(['parent', 'adopted']), 'parent'],
      traceId: ['t', matching(/^[\da-f]{32}$/)],
      spanId: ['s', matching(/^[\da-f]{16}$/)],
    }),
  ),
  sampled: { arrivesAs: true },
  nested: ['nested', flag, false],
  incomplete: ['incomplete', flag, false],
  host: { arrivesAs: null },
  userAgent: { arrivesAs: null },
  forwarded: { arrivesAs: undefined },
});

const EVENT_TYPES: Record<RareEventType, true> = {
  connect: true,
  tls: true,
  continue: true,
  upgrade: true,
  timeout: true,
  error: true,
  retry: true,
  ping: true,
  streamReset: true,
  goaway: true,
  settings: true,
  flowStall: true,
  gap: true,
  stall: true,
};

export const EVENTS = listOf(
  record<EventRecord>({
    type: ['type', oneOf(Object.keys(EVENT_TYPES) as RareEventType[])],
    at: ['t', time],
    exchange: rare('n', count),
    facts: ['f', FACTS],
  }),
);

export const LISTENER = record<ListenerRecord>({
  number: ['n', count],
  source: ['src', oneOf(SOURCES), 'node'],
  protocol: ['proto', text, 'http/1.1'],
  endpoint: ['on', endpoint(null)],
  settings: ['settings', settings],
  closingSince: rare('closing', time),
  closedAt: rare('closed', time),
});

export const POOL = record<PoolRecord>({
  number: ['n', count],
  kind: ['kind', text],
  origin: ['origin', text],
  settings: ['settings', settings],
  active: ['active', count, 0],
  idle: ['idle', count, 0],
  queued: ['queued', count, 0],
  queuedSince: rare('since', time),
  peakQueued: ['peak', count, 0],
});
