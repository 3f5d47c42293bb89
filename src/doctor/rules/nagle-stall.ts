import { formatCount, formatDuration } from '../../model/format.js';
import { type TcpEnd } from '../../model/tcp.js';
import { otherSide, SIDES, type Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { fullest, nameOfSide, total } from '../network.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { count } from '../words.js';

const MIN_STALLS = 3;
/** A program may happen to write just as a delayed ACK comes, but not this often on one connection, or on all. */
const MIN_SHARE = { ofOne: 0.2, ofAll: 0.05 };

const turns = ({ requests }: Case): number => Math.max(1, requests);

function describe(place: Place, side: Side): Diagnosis | undefined {
  const endOf = (one: Case): TcpEnd => fullest(one, side, ({ nagleStalls }) => nagleStalls);
  const stallsOn = (one: Case): number => endOf(one).nagleStalls ?? 0;
  const held = place.cases.filter((one) => stallsOn(one) > 0);
  const stalls = total(held, stallsOn);
  const isHabit =
    stalls >= Math.max(MIN_STALLS, total(place.all, turns) * MIN_SHARE.ofAll) ||
    held.some((one) => stallsOn(one) >= Math.max(MIN_STALLS, turns(one) * MIN_SHARE.ofOne));
  if (!isHabit) return undefined;

  const requests = total(held, (one) => one.requests);
  const noun = side === 'server' ? 'response' : 'request';
  const what = requests >= stalls ? `${stalls} of ${formatCount(requests, noun)}` : formatCount(stalls, 'message');
  const eachMs = total(held, (one) => endOf(one).nagleMs) / stalls;
  return {
    severity: 'warning',
    summary: [
      `${nameOfSide(place, held, side)} held back the rest of ${what} for about ${formatDuration(eachMs)} each, on ${count(held)}.`,
      `It writes a small first part, such as the head, by itself. Nagle's algorithm then keeps the next write until the ${otherSide(side)} acknowledges that part, and the ${otherSide(side)} delays its ACK while it waits for more.`,
    ],
    fix: `Set TCP_NODELAY on the ${side}'s sockets (socket.setNoDelay() in Node, tcp_nodelay in nginx), or have it write head and body together.`,
    cases: held,
    sharesCases: true,
  };
}

export const nagleStall: Rule = {
  needs: [{ tcp: 'nagleStalls' }],
  anyProtocol: true,
  check: (place) => SIDES.flatMap((side) => describe(place, side) ?? []),
};
