import { Command, type OptionValues } from 'commander';
import type { Inspection, SnapshotRecords } from '../../model/snapshot.js';
import { parseInteger, parsePid } from '../../model/values.js';
import { inspectionOf, recordsOf, takeSnapshot } from '../../observe/kernel/index.js';
import { addJsonFlags, dbFlagFor, dbFrom } from '../flags.js';
import { requireLinux } from '../inspect/linux.js';
import { stuckAfterFrom, stuckOption } from '../stuck-after.js';
import { print, printJson } from '../terminal.js';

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
    const pid = options.pid === undefined ? undefined : parsePid(options.pid, '--pid');
    const port = options.port === undefined ? undefined : parseInteger(options.port, '--port', 1, 65_535);
    const db = options.db === undefined ? undefined : dbFrom(options);
    const stuckAfterMs = stuckAfterFrom(options);
    requireLinux('inspect');

    // The doctor loads while ss runs.
    const [snapshot, { printText, reportOn }] = await Promise.all([
      takeSnapshot({ pid, port }),
      import('../inspect/report.js'),
    ]);
    const seen = inspectionOf(snapshot, stuckAfterMs);
    const records = recordsOf(snapshot);
    const report = reportOn(seen, records, stuckAfterMs);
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
