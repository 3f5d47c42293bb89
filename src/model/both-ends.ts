// The stories of a socket's two records, told as one.
import { explainClose } from './causes.js';
import { formatNumber, uncapitalize } from './format.js';
import type { ConnectionRecord, ExchangeRecord } from './records.js';
import { endOfStall, loopOf, stallPhrase } from './stall.js';
import { explainWait } from './waiting.js';

/** Whose record knows how a connection ended. `between`: neither's, since something between them ended it. */
export type Teller = 'own' | 'far' | 'between';

export interface FarEnd {
  record: ConnectionRecord;
  /** The exchange that this record waits in. */
  exchange: ExchangeRecord | undefined;
  teller: Teller;
}

/** "the server (orders)", "the other capture". */
export function nameOfEnd({ role, service }: ConnectionRecord, beside: ConnectionRecord): string {
  if (role !== 'observer') return `the ${role} (${service})`;
  return beside.role === 'observer' ? 'the other capture' : 'the capture';
}

const from = (far: ConnectionRecord, own: ConnectionRecord, story: string): string =>
  `${far.role === 'observer' ? 'In' : 'At'} ${nameOfEnd(far, own)}: ${uncapitalize(story)}`;

function resetBetween(own: ConnectionRecord, far: ConnectionRecord): string {
  const got = [own, far].filter(({ ending, role }) => ending?.how === 'rst' && ending.by !== role);
  const named = got[0]!.ending!.by;
  const what = got.every(({ ending }) => ending!.by === named)
    ? `A reset came in the ${named}'s name, but the record from that end shows that it sent none`
    : 'Each end got a reset that the other had not sent';
  const unseen =
    own.requests !== far.requests &&
    `. Request ${formatNumber(Math.max(own.requests, far.requests))} never got through`;
  return `${what}, so something between them reset it: a firewall, a NAT or a load balancer${unseen || ''}.`;
}

/** The story of the end that knows it, and what the other end still does. */
export function explainJointClose(own: ConnectionRecord, far: FarEnd | undefined, now: number): string {
  if (!far) return explainClose(own);
  if (far.teller === 'between') return resetBetween(own, far.record);
  if (far.teller === 'far') return from(far.record, own, explainClose(far.record));
  const more = explainFarWait(own, far, now) ?? explainFarStall(own, far.record);
  return more ? `${explainClose(own)} ${more}` : explainClose(own);
}

/** What the other end adds to an open connection's story: its own wait and timer, or that it is gone. */
export function explainFarEnd(own: ConnectionRecord, far: FarEnd, now: number): string | undefined {
  const { record } = far;
  if (record.closedAt === null) return explainFarWait(own, far, now);
  return `The other end is closed. ${from(record, own, explainClose(record))}`;
}

/** The other end was in a stall when this one closed. */
function explainFarStall({ ending }: ConnectionRecord, { role, ending: theirs }: ConnectionRecord): string | undefined {
  const [stall, at] = [theirs?.facts.stall, ending?.shutAt ?? NaN];
  if (!stall || stall.at === ending?.facts.stall?.at || !(at >= stall.at && at <= endOfStall(stall))) return undefined;
  return `At that time ${loopOf(role)} was ${stallPhrase(stall)}.`;
}

function explainFarWait(own: ConnectionRecord, { record, exchange }: FarEnd, now: number): string | undefined {
  // An observer knows nothing of a wait that the end itself does not.
  if (!record.wait || record.closedAt !== null || record.role === 'observer') return undefined;
  // In a snapshot the other end's wait only mirrors this one's, so its state is enough.
  if (record.source === 'kernel') return `The other end is ${record.service}'s, in ${record.transport?.kernel?.state}.`;
  return from(record, own, explainWait(record, record.wait, exchange, record.seenUntil ?? now));
}
