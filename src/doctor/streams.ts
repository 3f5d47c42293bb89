// What the rules need for HTTP/2, where one connection carries many requests at once.
import type { ExchangeRecord } from '../model/records.js';
import type { Case, Need } from '../store/index.js';
import type { Place, Rule } from './rule.js';

export const isHttp2 = ({ protocol }: Pick<Case, 'protocol'>): boolean => protocol === 'http/2';

/** A plain socket, or an HTTP/2 session with no stream. No pool looks after either. */
export const isAtRest = (one: Case): boolean =>
  one.stay?.state === 'connected' || (isHttp2(one) && one.stay?.state === 'idle_keep_alive');

export const IDLE_SESSION: Need = { protocol: ['http/2'], role: ['client'], state: ['idle_keep_alive'] };

/** For a rule that reads a connection's fate as that of one request, or whose advice is HTTP/1's. It is shown no HTTP/2. */
export const inTurns = (rule: Rule): Rule => ({
  ...rule,
  check(place) {
    if (!place.all.some(isHttp2)) return rule.check(place);
    const [all, unclaimed, cases] = [place.all, place.unclaimed, place.cases].map((some) =>
      some.filter((one) => !isHttp2(one)),
    ) as [Case[], Case[], Case[]];
    const failures = place.failures.filter(({ one }) => !isHttp2(one));
    return cases.length + failures.length === 0 ? undefined : rule.check({ ...place, all, unclaimed, cases, failures });
  },
});

/** One stream, as a case whose exchange and stay are the stream's, so that it is counted and named as a connection is. */
export interface StreamCase extends Case {
  exchange: ExchangeRecord;
  stay: NonNullable<Case['stay']>;
  connection: Case;
}

/** Its streams that have not been answered in full, each with what it waits for, or did as it ended. */
export function unfinishedStreams({ details }: Place, connection: Case): StreamCase[] {
  if (!isHttp2(connection)) return [];
  const { asOf, ending, stay: own } = connection;
  return details.inDoubt(connection).flatMap((exchange) => {
    const { wait, abortedAt, incomplete } = exchange;
    if (!wait || incomplete) return [];
    const ms = Math.min(asOf, abortedAt ?? ending?.shutAt ?? asOf) - wait.since;
    const stay = { ...wait, ms, silenceMs: Math.min(ms, own?.silenceMs ?? ms) };
    return { ...connection, exchange, stay, connection, open: connection.open && abortedAt === null };
  });
}

/** For a rule about what open connections wait for: each open stream in place of its connection. */
export const byStream = (rule: Rule): Rule => ({
  ...rule,
  needs: [...rule.needs, { open: [true], lifeMs: { atLeast: 'stuck' }, unfinished: true }],
  ofStreams: true,
  check(place) {
    const cases = place.cases.flatMap((one): Case | Case[] =>
      isHttp2(one) ? unfinishedStreams(place, one).filter(({ open }) => open && one.ending?.how !== 'fin') : one,
    );
    return [rule.check({ ...place, cases }) ?? []]
      .flat()
      .map((diagnosis) => ({ ...diagnosis, cases: connectionsOf(diagnosis.cases) }));
  },
});

export const connectionsOf = (cases: readonly (Case | StreamCase)[]): Case[] => [
  ...new Set(cases.map((one) => ('connection' in one ? one.connection : one))),
];
