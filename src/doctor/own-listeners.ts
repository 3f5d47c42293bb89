// What the recording's own listeners say about a connection that was refused.
import { formatDuration, formatEndpoint } from '../model/format.js';
import { isLoopback } from '../model/terms.js';
import type { Case, Details, PortListener } from '../store/index.js';

/** A process that has not been heard of for this long has gone. */
const SILENT_MS = 15_000;

/** A listener on `::` takes both families. */
const takes = ({ address }: PortListener, dialled: string): boolean =>
  address === dialled ||
  (isLoopback({ address: dialled }) && (address === '::' || (address === '0.0.0.0' && dialled !== '::1')));

function refusedAt({ transport, server, ending }: Case): string[] {
  const attempts = transport?.attempts ?? [{ address: server.address ?? '', code: ending?.facts.code }];
  return attempts.flatMap(({ address, code }) => (code === 'ECONNREFUSED' ? address : []));
}

/** Only where the refusal came from the client's own host, since another host's port is another port. */
export function whatListened(details: Details, one: Case, at: number): { finding: string; fix: string } | undefined {
  const dialled = one.source === 'capture' ? [] : refusedAt(one);
  if (dialled.length === 0) return undefined;
  const listeners = details.listenersOn(one);
  const nameOf = ({ service, address }: PortListener): string =>
    `${service} on ${formatEndpoint({ address, port: one.server.port })}`;
  const endOf = ({ closedAt, aliveAt }: PortListener): number => closedAt ?? aliveAt + SILENT_MS;
  const right = listeners.filter((listener) => dialled.some((address) => takes(listener, address)));
  const wasUp = (listener: PortListener): boolean => listener.startedAt <= at && endOf(listener) > at;

  // A listener that was in use and still open would not have refused, so the port dialled is in another network
  // namespace.
  if (right.some((listener) => wasUp(listener) && (listener.firstUsedAt ?? Infinity) < one.openedAt)) return undefined;
  const elsewhere = listeners.find((listener) => wasUp(listener) && !right.includes(listener));
  if (elsewhere && dialled.some((address) => isLoopback({ address })) && !right.some(wasUp)) {
    return {
      finding: `The recording has a listener of ${nameOf(elsewhere)}, which does not take connections to ${dialled.join(' or ')}.`,
      fix: `Have the client connect to ${elsewhere.address === '0.0.0.0' ? '127.0.0.1' : elsewhere.address}, or the server listen on "::", which takes both IPv4 and IPv6.`,
    };
  }
  const [closed] = right
    .filter(({ closedAt }) => closedAt !== null && closedAt <= at)
    .sort((a, b) => endOf(b) - endOf(a));
  const later = right.findLast((listener) => endOf(listener) > at);
  if (closed) {
    return {
      finding: `The listener of ${nameOf(closed)} had closed ${formatDuration(at - endOf(closed))} before${later ? ', and another opened later' : ''}.`,
      fix: later
        ? 'Keep the port open through a restart: start the new listener before the old one closes, or have the client retry.'
        : `Find out why ${closed.service} stopped listening. If it was meant to, stop its clients first.`,
    };
  }
  if (!later?.firstUsedAt && !(later && later.startedAt > at)) return undefined;
  return {
    finding: `The listener of ${nameOf(later)} had ${later.startedAt > at ? '' : 'probably '}not begun yet${later.firstUsedAt ? `: it took its first connection ${formatDuration(later.firstUsedAt - at)} later` : ''}.`,
    fix: 'Have the client wait until the server is listening, or retry with a backoff.',
  };
}
