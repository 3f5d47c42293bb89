// The doctor's word on a snapshot.
import { diagnose, verdict, withShortages, type Report } from '../../doctor/index.js';
import { formatCount, formatTimeout } from '../../model/format.js';
import type { Inspection, SnapshotRecords, SocketGroup } from '../../model/snapshot.js';
import { snapshotAsStore } from '../../store/index.js';
import { printFinding } from '../findings.js';
import { print, printParagraph } from '../terminal.js';
import { printSockets, socketsIn } from './print.js';

type Seen = Omit<Inspection, 'findings'>;

export const reportOn = (seen: Seen, records: SnapshotRecords, stuckAfterMs: number): Report =>
  withShortages(diagnose(snapshotAsStore(records), { stuckAfterMs }), seen);

export function printText(seen: Seen, report: Report, stuckAfterMs: number, saved: boolean): void {
  printSockets(seen);
  for (const finding of report.findings) printFinding(finding, saved);
  if (seen.sockets === 0) return print('No TCP socket was found.');

  const groups = seen.processes.flatMap((each) => each.groups);
  const total = (test: (group: SocketGroup) => boolean): number => socketsIn(groups.filter(test));
  // A listener has no time of its own: the connections in its queue have.
  const waiting = total(({ standing, state }) => standing === 'waiting' && state !== 'LISTEN');
  const unanswered = total(({ condition }) => condition === 'unanswered');
  const dialling = groups.find(({ standing, condition }) => standing === 'waiting' && condition === 'connecting');
  const isMarked =
    unanswered > 0 ||
    groups.some(({ standing }) => standing !== 'fine') ||
    seen.processes.some((each) => each.warnings.length > 0);
  const young = `${formatCount(waiting, 'socket is', 'sockets are')} held up, but not known to have been for ${formatTimeout(stuckAfterMs)}`;
  printParagraph(
    [
      `${verdict(report, isMarked)} in ${formatCount(seen.sockets, 'socket')}.`,
      ...(waiting > 0 ? [`${young}: look again later, or lower --stuck-after.`] : []),
      ...(dialling
        ? [`A connect that gives up sooner shows only in "conntrace watch --port ${dialling.server.port}".`]
        : []),
      ...(unanswered > 0
        ? [
            `On ${formatCount(unanswered, 'socket')} the client has had no reply: for Node, "conntrace attach" names the requests.`,
          ]
        : []),
      "The kernel does not know a connection's age, its requests or the program's timers.",
    ].join(' '),
  );
}
