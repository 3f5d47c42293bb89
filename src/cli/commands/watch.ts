import { setTimeout as sleep } from 'node:timers/promises';
import { Command, type OptionValues } from 'commander';
import { conclusion, diagnose, withShortages } from '../../doctor/index.js';
import { ConntraceError } from '../../model/errors.js';
import { formatTimeout } from '../../model/format.js';
import type { Inspection } from '../../model/snapshot.js';
import { DAY_MS, parseDuration, parseInteger, refuse } from '../../model/values.js';
import { Tcpdump } from '../../observe/kernel/index.js';
import { withStore } from '../../store/index.js';
import { printFinding } from '../findings.js';
import { addRecorderFlags, dbFlagFor, settingsFrom } from '../flags.js';
import type { Job } from '../import/job.js';
import { openKeyFile } from '../import/keys.js';
import { warn } from '../import/progress.js';
import { requireLinux } from '../inspect/linux.js';
import { noteLosses } from '../listing.js';
import { startDashboardFor, untilSignal } from '../serving.js';
import { stuckAfterFrom, stuckOption } from '../stuck-after.js';
import { note, print, printParagraph } from '../terminal.js';
import { watchPort } from '../watch/live.js';

/** As long as a timer can run. */
const MAX_FOR_MS = 24 * DAY_MS;

export const command: Command = addRecorderFlags(new Command('watch'), ['propagate'])
  .summary("capture and explain one port's traffic as it happens")
  .description(
    "Shows one port's open sockets, captures its traffic with tcpdump, prints troubled closes as they happen, " +
      "and ends with the doctor's findings. Linux only.",
  )
  .requiredOption('--port <port>', 'the port to watch, at either end')
  .option('--interface <name>', 'capture on this interface alone (default: any)')
  .option('--for <duration>', 'stop after this long (default: at Ctrl-C)')
  .option('--keylog <file>', 'decrypt TLS with the keys in this file, as SSLKEYLOGFILE has them')
  .addOption(stuckOption())
  .addHelpText(
    'after',
    `
Examples:
  sudo conntrace watch --port 8080
  sudo conntrace watch --port 5432 --for 2m --db incident.db
  sudo conntrace watch --port 443 --keylog keys.log --dashboard 7400`,
  )
  .action(async (options: OptionValues) => {
    const port = parseInteger(options.port, '--port', 1, 65_535);
    const [forMs, stuckAfterMs] = [durationFrom(options.for), stuckAfterFrom(options)];
    const { dashboard: address, ...settings } = settingsFrom(options);
    requireLinux('watch');

    const since = Date.now();
    const keyFile = options.keylog === undefined ? undefined : await openKeyFile(options.keylog, ['-']);
    const stop = new AbortController();
    const stopped = new Promise((resolve) => stop.signal.addEventListener('abort', resolve));
    const views: Omit<Inspection, 'findings'>[] = [];
    let tcpdump: Tcpdump | undefined;
    let dashboard: { url: string; close(): Promise<void> } | undefined;
    try {
      tcpdump = await Tcpdump.start(port, options.interface ?? 'any');
      void untilSignal().then(() => stop.abort());
      // Nobody reads any more, as after "| head".
      process.stdout.on('error', () => stop.abort());
      dashboard = await startDashboardFor(settings.db, address);
      if (dashboard) note(`The dashboard is at ${dashboard.url}`);

      const job: Job = { settings, signal: stop.signal, keyFile, found: { any: false, open: false } };
      const until = (): Promise<unknown> => {
        note(
          `Watching port ${port} ${forMs === undefined ? 'until Ctrl-C' : `for ${formatTimeout(forMs)}`}, into ${settings.db}.`,
        );
        return forMs === undefined ? stopped : Promise.race([stopped, sleep(forMs, undefined, { ref: false })]);
      };
      await watchPort({ port, stuckAfterMs, tcpdump, job, until, saw: (seen) => views.push(seen) }).catch(
        (error: unknown) => {
          // What was recorded before that still gets its findings.
          if (!(error instanceof ConntraceError) || !job.found.any) throw error;
          note(`conntrace: ${error.message}`);
          process.exitCode = 1;
        },
      );
      keyFile?.warnings().forEach(warn);
    } finally {
      keyFile?.close();
      await Promise.all([tcpdump?.kill(), dashboard?.close()]);
    }

    await withStore(settings.db, (store) => {
      const report = views.reduceRight(withShortages, diagnose(store, { since, port, stuckAfterMs }));
      print();
      for (const finding of report.findings) printFinding(finding);
      printParagraph(conclusion(report));
      if (report.checked.connections > 0)
        print(`Each connection: conntrace list --port ${port}${dbFlagFor(options.db)}`);
      noteLosses(store);
    });
  });

function durationFrom(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  const ms = parseDuration(text, '--for');
  return ms > 0 && ms <= MAX_FOR_MS ? ms : refuse('--for', 'a duration above 0 and up to 24 days, such as 2m', text);
}
