// When the recorded processes started and ended, for the charts: a deploy or a crash is where a curve should bend.
import type { ProcessMark } from '../../model/api.js';
import { exitPhrase } from '../../model/exit.js';
import type { Filter } from '../../model/filter.js';
import { formatTime } from '../../model/format.js';
import { exitOf, isDead, livenessOf, type ProcessRow } from '../processes.js';
import { sql } from '../statements.js';
import type { Range } from './close-range.js';
import type { Reading } from './reading.js';
import { where } from './where.js';

const MAX_PROCESSES = 200;

/** An import, a tap or a look at the kernel has a process too, but its life says nothing about the traffic. */
export const IS_AN_END = `(EXISTS (SELECT 1 FROM listeners WHERE process = c.key AND source IN ('node', 'connector'))
  OR EXISTS (SELECT 1 FROM pools WHERE process = c.key))`;

export function readMarks(reading: Reading, { service }: Pick<Filter, 'service'>, { from, to }: Range): ProcessMark[] {
  const whose = where(reading, { service });
  const query = `SELECT * FROM (SELECT *, key AS process FROM processes) c
    WHERE started_at < ? AND heartbeat_at >= ? AND ${whose.sql} AND ${IS_AN_END} ORDER BY key DESC LIMIT ${MAX_PROCESSES}`;
  return sql<ProcessRow>(reading.db, query)
    .all(to, from - 60_000, ...whose.values)
    .flatMap((row) => marksOf(row, reading.now))
    .filter(({ at }) => at >= from && at < to)
    .sort((a, b) => a.at - b.at)
    .map((mark) => ({ ...mark, at: formatTime(mark.at) }));
}

type Mark = Omit<ProcessMark, 'at'> & { at: number };

function marksOf(row: ProcessRow, now: number): Mark[] {
  const { service, pid } = row;
  const mark = (event: Mark['event'], at: number, phrase: string): Mark => ({
    at,
    service,
    pid,
    event,
    explanation: `${service} (process ${pid}) ${phrase}`,
  });
  const exit = exitOf(row);
  // Spans do not tell when their process started, and an imported process may have run on.
  const start = row.imported_at !== null && row.command === '' ? [] : [mark('start', row.started_at, 'started')];
  if (row.imported_at !== null) return exit ? [...start, mark('exit', exit.at, exitPhrase(exit))] : start;
  if (!isDead(livenessOf(row, now))) return start;
  const end = exit?.at ?? row.stopped_at ?? row.heartbeat_at;
  return [...start, mark('exit', end, exit ? exitPhrase(exit) : 'was last seen')];
}
