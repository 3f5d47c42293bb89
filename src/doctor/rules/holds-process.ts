import { formatDuration } from '../../model/format.js';
import type { Case, WindDown } from '../../store/index.js';
import { groupBy, greatest, PROMPT_MS } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { IDLE_SESSION, isAtRest, isHttp2 } from '../streams.js';
import { agree, asOfNote, count, list, openedAt } from '../words.js';

const wasHolding = (one: Case): boolean =>
  one.transport?.holdsProcess === true &&
  isAtRest(one) &&
  !one.stay!.deadline &&
  (one.open || one.ending!.cause === 'process_exited');

/** How long the process has gone on with nothing to do: no server, no new connection, and no byte on this one. */
function heldMs(one: Case, down: WindDown | undefined): number {
  if (!down || down.lastOpenedAt > down.at + PROMPT_MS) return -1;
  return Math.min(one.asOf - down.at, one.stay!.silenceMs);
}

function describe({ role, name }: Place, held: readonly Case[], { at, signal }: WindDown): Diagnosis {
  const [sample] = held as [Case];
  const after = formatDuration(greatest(held.map(({ asOf }) => asOf - at)));
  const [stop, verb] = [signal ? `got ${signal}` : 'closed its servers', agree(held, 'keeps', 'keep')];
  const sockets = groupBy(held, (one) => one.protocol + openedAt(one)).map(
    (alike) =>
      count(alike, isHttp2(alike[0]) ? 'HTTP/2 session' : `${alike[0].protocol} socket`) +
      (role === 'client' ? ` to ${name}` : ` that ${name} accepted`) +
      (openedAt(alike[0]) && `, opened${openedAt(alike[0])},`),
  );
  return {
    severity: 'warning',
    summary: [
      sample.open
        ? `The app (${sample.service}) ${stop} ${after} ago, but ${list(sockets)} ${verb} its process alive.`
        : `The app (${sample.service}) ${stop}, but ${list(sockets)} kept its process alive for ${after} more, until it was ended.`,
      'Timers are not recorded, and one may hold it too.',
      asOfNote(held),
    ],
    fix:
      role === 'client'
        ? 'Close that client as the servers close (quit() for Redis, close() for an HTTP/2 session, end() for a pool or a socket), or unref() its socket.'
        : 'server.close() leaves open sockets alone: keep a set of them, and end each as the server closes.',
    cases: held,
  };
}

function check(place: Place): Diagnosis[] {
  const { cases, details, stuckAfterMs } = place;
  return groupBy(cases.filter(wasHolding), ({ process }) => process).flatMap((own) => {
    const down = details.windDown(own[0]);
    const held = own.filter((one) => heldMs(one, down) >= stuckAfterMs);
    return held.length > 0 ? describe(place, held, down!) : [];
  });
}

export const holdsProcess: Rule = {
  needs: [{ state: ['connected'], silenceMs: { atLeast: 'stuck' } }, IDLE_SESSION],
  knowsBest: 'client',
  anyProtocol: true,
  check,
};
