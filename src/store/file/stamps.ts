// Tells whether a file and its log belong together. A new stamp is written just before each checkpoint, and so goes into
// the file. It is repeated just after, and so stays in the log. Whatever folds the log into the file brings them level.
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';

/** `behind`: the log is missing, or a checkpoint is under way. `foreign`: the log is another file's. */
export type Stamps = 'level' | 'behind' | 'foreign';

/** The first format that has them. */
export const STAMPED_FORMAT = 2;

export function compareStamps(db: Database): Stamps {
  const query = `SELECT CASE l.stamp WHEN f.stamp THEN 'level' WHEN f.previous THEN 'behind' END
    FROM file_stamp f, log_stamp l`;
  return sql<Stamps | null>(db, query).pluck().get() ?? 'foreign';
}

/** False until the first checkpoint of ours has reached the file. */
export const wasStamped = (db: Database): boolean =>
  !!sql(db, 'SELECT 1 FROM file_stamp WHERE previous IS NOT NULL').get();

export function stampFile(db: Database): void {
  sql(db, 'UPDATE file_stamp SET previous = (SELECT stamp FROM log_stamp), stamp = random() >> 16').run();
}

export function stampLog(db: Database): void {
  sql(db, 'UPDATE log_stamp SET stamp = (SELECT stamp FROM file_stamp)').run();
}
