// What the network adds to the story of a close, a wait or a request.
import { formatBytes, formatDuration, formatNumber } from './format.js';
import type { ConnectionRecord } from './records.js';
import { describeIcmp, describeOddReset, times, type Stuck, type TcpEnd } from './tcp.js';
import { isLoopback, otherSide, SIDES, type Side } from './terms.js';

/** Losses that cost less are part of any network. */
const NOTABLE_DELAY_MS = 200;

/** Bytes that have still not got through. */
export const stillStuck = (end: TcpEnd | undefined): Stuck | undefined =>
  end?.stuck?.recovered ? undefined : end?.stuck;

/** The side whose bytes the network has not delivered. Where both wait, the first to be lost held up the other's. */
export function stuckSide({ transport }: Pick<ConnectionRecord, 'transport'>): Side | undefined {
  const [client, server] = SIDES.map((side) => stillStuck(transport?.tcp?.[side])?.ms ?? -1) as [number, number];
  if (client < 0 && server < 0) return undefined;
  return client > server ? 'client' : 'server';
}

/** "17 KB that the server sent did not arrive, although a later packet did". */
export function explainStuck(side: Side, { stuck, largestPassed, icmp }: TcpEnd): string {
  const { bytes, resent, segmentBytes = 0, unseen } = stuck!;
  const what = `${bytes > 0 ? formatBytes(bytes) : 'the FIN'} that the ${side} sent`;
  if (unseen) return `${what} did not arrive, although a later packet did`;
  const again = resent ? `, although it tried again ${times(resent)}` : '';
  const sizes =
    largestPassed && largestPassed < segmentBytes / 2
      ? `. Its segments of up to ${formatNumber(largestPassed)} bytes had passed, and these have ${formatNumber(segmentBytes)}`
      : '';
  return `${what} got no acknowledgement from the ${otherSide(side)}${again}${sizes}${icmp ? `. They drew ${describeIcmp(icmp)}` : ''}`;
}

/** Whether this record's source can tell bytes that the other end has not read from bytes that never got there. */
export const seesDelivery = ({ source, client, server }: ConnectionRecord): boolean =>
  source === 'capture' || source === 'kernel' || server.port === null || (isLoopback(client) && isLoopback(server));

export const LOOKS_THE_SAME = 'A network that has stopped delivering the bytes looks the same from here.';

/** Sentences that follow that of the close. */
export function networkRemarks(connection: ConnectionRecord): string[] {
  const tcp = connection.transport?.tcp;
  const side = stuckSide(connection);
  if (side) return [`For ${formatDuration(tcp![side]!.stuck!.ms)}, ${explainStuck(side, tcp![side]!)}.`];
  if (tcp?.oddReset) return [`The reset came in the ${tcp.oddReset.as}'s name, but ${describeOddReset(tcp.oddReset)}.`];
  return connection.ending?.cause === 'write_timeout' && !seesDelivery(connection) ? [LOOKS_THE_SAME] : [];
}

const DELAYS = {
  retransmission: (side: Side) => `waiting for the ${side} to resend lost segments`,
  zero_window: (side: Side) => `with the ${side}'s window shut, since it was not reading`,
  nagle: (side: Side) => `while the ${side} held a small write for a delayed ACK`,
};

/** How long episodes of one kind and side took up of this stretch of the connection's life. */
export function timeIn(
  { transport, openedAt }: ConnectionRecord,
  kind: keyof typeof DELAYS,
  side: Side,
  from: number,
  to: number,
): number {
  return (transport?.tcp?.episodes ?? [])
    .filter((episode) => episode.kind === kind && episode.side === side)
    .map(({ atMs, ms }) => Math.min(to, openedAt + atMs + ms) - Math.max(from, openedAt + atMs))
    .reduce((total, ms) => total + Math.max(0, ms), 0);
}

/** What TCP took of a request's time, where that is long or most of it. */
export function explainDelays(connection: ConnectionRecord, from: number, to: number): string[] {
  if (!connection.transport?.tcp?.episodes) return [];
  const parts = (Object.keys(DELAYS) as (keyof typeof DELAYS)[]).flatMap((kind) =>
    SIDES.flatMap((side) => {
      const ms = timeIn(connection, kind, side, from, to);
      const notable = ms >= NOTABLE_DELAY_MS || (kind === 'nagle' && ms > (to - from) / 2);
      return notable ? `${formatDuration(ms)} ${DELAYS[kind](side)}` : [];
    }),
  );
  return parts.length === 0 ? [] : [`Of its time, it spent ${parts.join(', and ')}.`];
}
