// What a process's database connections suggest about its hung handlers. No query is decoded, so it stays a lead.
import { formatCount, formatEndpoint, formatTimeout } from '../model/format.js';
import type { Case } from '../store/index.js';
import type { Place } from './rule.js';

export function databaseLead({ details, stuckAfterMs }: Place, hung: Case): { fact: string; step: string } | undefined {
  const use = details
    .databasesOf(hung, stuckAfterMs)
    .find(({ open, silent, unanswered }) => unanswered > 0 || silent === open);
  if (!use) return undefined;
  const sockets = (count: number): string =>
    `${formatCount(count, `${use.protocol} connection`)} to ${formatEndpoint(use)}`;
  const long = `for ${formatTimeout(stuckAfterMs)} or more`;
  if (use.unanswered > 0) {
    return {
      fact: `On ${sockets(use.unanswered)}, what the process last sent has had no answer ${long}.`,
      step: 'First ask the database what those queries wait for, such as a lock.',
    };
  }
  return {
    fact: `The process has ${sockets(use.open)}, and has used none ${long}.`,
    step: "If the handler needs that database and that is the pool's size, the pool may be exhausted: look for a connection that is taken and never released.",
  };
}
