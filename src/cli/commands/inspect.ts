import { Command, type OptionValues } from 'commander';
import { diagnose, verdict, withShortages, type Report } from '../../doctor/index.js';
import { formatCount, formatTimeout } from '../../model/format.js';
import type { Inspection, SnapshotRecords, SocketGroup } from '../../model/snapshot.js';
import { parseInteger } from '../../model/values.js';
import { inspectionOf, recordsOf, takeSnapshot } from '../../observe/kernel/index.js';
import { snapshotAsStore } from '../../store/index.js';
import { printFinding, stuckAfterFrom, stuckOption } from '../findings.js';
import { addJsonFlags, dbFlagFor, dbFrom } from '../flags.js';
import { requireLinux } from '../inspect/linux.js';
import { printSockets } from '../inspect/print.js';
import { print, printJson, printParagraph } from '../terminal.js';

const MAX_PID = 2 ** 22;

export const command: Command = addJsonFlags(
  new Command('inspect')
    .option('--pid <pid>', 'only this process and its children, in whichever network namespace it is')
    .option('--port <port>', 'only sockets with this port at either end')
    .option('--db <file>', 'also save the snapshot in this recording, for open, doctor and dashboard')
    .addOption(stuckOption()),
)
  .summary('explain the TCP sockets of any running program')
  .description(
    "Explains the TCP sockets that are open now, from the kernel's view and without touching their programs. Linux only.",
  )
  .addHelpText(
    'after',
    `
Examples:
  conntrace inspect --port 8080
  conntrace inspect --pid 4242 --db incident.db
  sudo conntrace inspect --pid "$(docker inspect -f '{{.State.Pid}}' shop)"`,
  )
  .action(async (options: OptionValues) => {
    const pid = options.pid === undefined ? undefined : parseInteger(options.pid, '--pid', 1, MAX_PID);
    const port = options.port === undefined ? undefined : parseInteger(options.port, '--port', 1, 65_535);
    const db = options.db === undefined ? undefined : dbFrom(options);
    const stuckAfterMs = stuckAfterFrom(options);
    requireLinux('inspect');

    const snapshot = await takeSnapshot({ pid, port });
    const seen = inspectionOf(snapshot, stuckAfterMs);
    const records = recordsOf(snapshot);
    const report = withShortages(diagnose(snapshotAsStore(records), { stuckAfterMs }), seen);
    // Saved first, since a reader that leaves early ends the process. What was seen is shown even if that fails.
    try {
      if (db !== undefined) await save(db, records);
    } finally {
      if (options.json) await printJson({ ...seen, findings: report.findings } satisfies Inspection);
      else printText(seen, report, stuckAfterMs, db !== undefined);
    }
    if (db !== undefined && !options.json) print(`Saved. Each socket: conntrace open${dbFlagFor(options.db)}`);
  });

async function save(db: string, records: SnapshotRecords): Promise<void> {
  const { SnapshotTarget } = await import('../../store/write/index.js');
  const target = new SnapshotTarget(db);
  try {
    target.save(records);
  } finally {
    target.close();
  }
}

function printText(seen: Omit<Inspection, 'findings'>, report: Report, stuckAfterMs: number, saved: boolean): void {
  printSockets(seen);
  for (const finding of report.findings) printFinding(finding, saved);
  if (seen.sockets === 0) return print('No TCP socket was found.');

  const groups = seen.processes.flatMap((each) => each.groups);
  const total = (test: (group: SocketGroup) => boolean): number =>
    groups.filter(test).reduce((sum, { count }) => sum + count, 0);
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
