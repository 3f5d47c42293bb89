// A connection that was open before its recording began. Its record starts at the earliest moment from which its state
// is known, so its age, its first wait and its counts are lower bounds.
import type { ConnectionRecord } from './records.js';

/** What began this soon after the record did may have begun before it. Generous, since "at least" is never untrue. */
const JOINING_MS = 1000;

export const JOINED_LATE_REMARK = 'It was open before the recording began, and what came earlier is not counted.';

export const isJoinedLate = ({ transport }: Pick<ConnectionRecord, 'transport'>): boolean =>
  transport?.joinedLate === true;

/** Goes before the length of something that the record has from `since`, and that may have begun earlier. */
export const atLeastIfJoined = (connection: ConnectionRecord, since: number): string =>
  isJoinedLate(connection) && since - connection.openedAt < JOINING_MS ? 'at least ' : '';
