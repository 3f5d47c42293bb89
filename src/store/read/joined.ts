// The exchanges at the other end of a timeline's joins, moved onto its time axis.
import type { JoinedExchange, JoinedTimeline } from '../../model/api.js';
import { hostOf } from '../../model/chain.js';
import { roundToMicros } from '../../model/format.js';
import type { ExchangeRef } from '../../model/records.js';
import { moveExchange } from '../../model/timeline.js';
import type { Exchange } from '../../model/views.js';
import { read, type Found, type Reading } from './reading.js';
import type { Database } from '../sqlite/index.js';
import { readTimeline, viewOfLeg, type TimelineOptions } from './timeline.js';

const MAX_JOINED_EXCHANGES = 4000;

type Join = Pick<JoinedExchange, 'of' | 'direction'> & { ref: ExchangeRef };

export function readJoinedTimeline(db: Database, id: string, options: TimelineOptions): JoinedTimeline | undefined {
  return read(db, (reading) => {
    const timeline = readTimeline(db, id, options);
    if (!timeline) return undefined;
    const find = connectionFinder(reading);
    const origin = find(id)!.record.openedAt;
    const joins = timeline.exchanges.flatMap(joinsOf).slice(0, MAX_JOINED_EXCHANGES);

    const joinedExchanges = joins.flatMap(({ of, direction, ref }): JoinedExchange[] => {
      // The other end may be in another file, or gone to retention.
      const other = find(ref.connection);
      const found = other && reading.exchange(other.row.key, other.record, ref.exchange);
      if (!found) return [];
      const { openedAt, closedAt, client } = other.record;
      const openedMs = roundToMicros(openedAt - origin);
      const view = viewOfLeg({ connection: other.record, exchange: found }, [], reading.now);
      const closedMs = closedAt === null ? null : roundToMicros(closedAt - origin);
      const host = direction === 'upstream' ? hostOf(other.record) : (client.address ?? 'a client');
      const far = reading.far(other.record)?.record;
      const service = far && far.role !== 'observer' ? far.service : null;
      const exchange = moveExchange(view, openedMs);
      return [{ of, direction, connection: ref.connection, host, service, openedMs, closedMs, exchange }];
    });
    return { ...timeline, joinedExchanges };
  });
}

const joinsOf = ({ number: of, causedBy, upstream }: Exchange): Join[] => [
  ...(causedBy ? [{ of, direction: 'downstream' as const, ref: causedBy }] : []),
  ...upstream.map((ref) => ({ of, direction: 'upstream' as const, ref })),
];

function connectionFinder(reading: Reading): (id: string) => Found | undefined {
  const known = new Map<string, Found | undefined>();
  return (id) => {
    if (!known.has(id)) known.set(id, reading.find(id));
    return known.get(id);
  };
}
