// What is known of a connection below HTTP. A new fact needs its field and its phrase here, and a source that tells it
// with `trace.update({ transport })`. The ring, the store, `show` and the spans carry whatever this table has.
import { formatCount, formatDuration, formatTimeout } from './format.js';
import { describeProxyHeader, type ProxyHeader } from './proxy-header.js';
import { whoSet, type SetBy } from './set-by.js';
import type { KernelFacts, Share } from './socket.js';
import { descriptorShare, portShare } from './socket-words.js';
import { describeTcp, type Tcp } from './tcp.js';
import type { Side } from './terms.js';

/** An address that was tried, and gave no connection. */
export interface Attempt {
  address: string;
  tookMs: number;
  /** Missing where it had no result yet when the client gave up. */
  code?: string;
  /** Node gave it up for the next address, at this `autoSelectFamilyAttemptTimeout`. */
  limit?: number;
  setBy?: SetBy;
}

export const ATTEMPT_TIMER = 'autoSelectFamilyAttemptTimeout';

export function describeAttempt({ address, tookMs, code, limit, setBy }: Attempt): string {
  if (limit !== undefined)
    return `${address} was given up at ${ATTEMPT_TIMER} (${formatTimeout(limit)}${whoSet({ setBy })})`;
  return `${address} ${code ? `gave ${code}` : 'had not answered'} after ${formatDuration(tookMs)}`;
}

export interface Transport {
  /** It was open before its process was attached to. */
  joinedLate?: boolean;
  /** The name that was looked up, and how long that took, or had taken when the client gave up. */
  host?: string;
  lookupMs?: number;
  /** The program gave a `lookup` function, in place of the system's resolver. */
  ownLookup?: boolean;
  /** That name's addresses that failed, in order. */
  attempts?: readonly Attempt[];
  /** From the first SYN to the end of TCP's handshake, as the end that connected saw it. */
  connectMs?: number;
  /** From the SYN to the ACK that completes the handshake, wherever on the path it was watched; or the kernel's estimate. */
  roundTripMs?: number;
  /** The longest time without a byte, either way, that a stream or an undecoded connection came through. */
  longestSilenceMs?: number;
  /** The sequence number of the client's SYN, by which two captures of one connection are known. */
  synSequence?: number;
  /** Losses, shut windows and the like. Each update replaces the whole of it. */
  tcp?: Tcp;
  /** For the source `kernel`: what the socket was doing at the snapshot. */
  kernel?: KernelFacts;
  /** Only where they run short: its process's descriptors, and the local ports from which its peer can be reached. */
  descriptors?: Share;
  ports?: Share;
  /** The PROXY protocol header that came first. The record's own client is then the load balancer. */
  proxy?: ProxyHeader;
  /** This and the fields below are for a socket whose messages are not read: the package whose code dialled it. */
  package?: string;
  spokeLast?: Side;
  /** Whether TCP keep-alive is on, and after how long a silence, unless that is left to the system. */
  tcpKeepAlive?: boolean;
  tcpKeepAliveMs?: number;
  /** Whether it keeps its process from exiting, or did until it closed. */
  holdsProcess?: boolean;
  /** The segments with data that it had sent when it was joined late: a measure of how much it had been used. */
  segmentsBefore?: number;
}

const PHRASES: { [Name in keyof Transport]-?: (value: NonNullable<Transport[Name]>, closed: boolean) => string } = {
  joinedLate: () => 'joined late',
  host: (name) => `to ${name}`,
  lookupMs: (ms) => `lookup ${formatDuration(ms)}`,
  ownLookup: () => 'by a custom lookup function',
  attempts: (attempts) => attempts.map(describeAttempt).join(', '),
  connectMs: (ms) => `connected in ${formatDuration(ms)}`,
  roundTripMs: (ms) => `round trip ${formatDuration(ms)}`,
  longestSilenceMs: (ms) => `longest silence ${formatDuration(ms)}`,
  synSequence: (number) => `SYN sequence ${number}`,
  tcp: (tcp) => describeTcp(tcp).join('; '),
  kernel: ({ state }) => state,
  descriptors: (share) => `its process has ${descriptorShare(share)} open`,
  ports: (share) => `${portShare(share)} to its peer are taken`,
  proxy: describeProxyHeader,
  package: (name) => `opened by ${name}`,
  spokeLast: (side) => `the ${side} spoke last`,
  tcpKeepAlive: (on) => `TCP keep-alive ${on ? 'on' : 'off'}`,
  tcpKeepAliveMs: (ms) => `first probe after ${formatTimeout(ms)}`,
  segmentsBefore: (count) => `${formatCount(count, 'segment')} sent before it was joined`,
  holdsProcess: (holds, closed) =>
    closed
      ? `${holds ? 'held' : 'did not hold'} the process while open`
      : `${holds ? 'holds' : 'does not hold'} the process`,
};

export const TRANSPORT_FACTS = Object.keys(PHRASES) as (keyof Transport)[];

/** A few words for each fact that is known, in the table's order. */
export const describeTransport = (transport: Transport | null, closed = false): string[] =>
  TRANSPORT_FACTS.flatMap((name) =>
    transport?.[name] === undefined ? [] : PHRASES[name](transport[name] as never, closed),
  );

const RAW_FACTS = ['package', 'spokeLast', 'tcpKeepAlive', 'tcpKeepAliveMs', 'holdsProcess', 'segmentsBefore'];

/** For a socket that has turned out to carry HTTP, on which these are not kept current. */
export const withoutRawFacts = (transport: Transport): Transport =>
  Object.fromEntries(Object.entries(transport).filter(([name]) => !RAW_FACTS.includes(name)));
