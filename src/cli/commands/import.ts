import { Command, Option, type OptionValues } from 'commander';
import { UsageError } from '../../model/errors.js';
import { flagOf, parseFile } from '../../recorder/options.js';
import { withStore } from '../../store/index.js';
import { addRecorderFlags, dbFlagFor, filterFrom, settingsFrom } from '../flags.js';
import { checkFiles, importFile, withoutBystanders } from '../import/files.js';
import type { JaegerScope } from '../import/jaeger.js';
import { reportFailure, type Job } from '../import/job.js';
import { openKeyFile } from '../import/keys.js';
import { warn } from '../import/progress.js';
import { noteLosses } from '../listing.js';
import { startDashboardFor, untilSignal } from '../serving.js';
import { note, print } from '../terminal.js';

const DEFAULT_RANGE_MS = 3_600_000;
/** The options that only a recorder heeds. Only captures pass through one: other imports go straight to the store. */
const FOR_CAPTURES = ['otlp', 'prometheus', 'nestSpans', 'causeInName', 'longWait', 'keylog'];

const EXAMPLES = `
Examples:
  tcpdump -i any -w capture.pcap port 8080
  conntrace import capture.pcap
  conntrace import web1/capture.pcap* web2/capture.pcap*
  conntrace import https.pcap --keylog keys.log
  tcpdump -i any -U --immediate-mode -w - port 8080 | conntrace import - --dashboard 7400
  conntrace import web1.db web2.db traces.jsonl --db fleet.db
  conntrace import --jaeger http://127.0.0.1:16686 --since 1h --db fleet.db`;

const JAEGER_FLAGS = {
  '--jaeger <url>': "read conntrace's spans from this Jaeger (a bearer token: env CONNTRACE_JAEGER_TOKEN)",
  '--since <time>': 'from this time: 2026-03-01T12:00Z, or a duration ago such as 15m (default: 1h before --until)',
  '--until <time>': 'up to this time (default: now)',
};

export const command: Command = addRecorderFlags(new Command('import'), ['propagate'])
  .summary('explain a packet capture, or gather the records of a fleet')
  .description(
    'Records the connections in packet captures, other recordings, OTLP JSON files or a Jaeger, at their own times. ' +
      'With --jaeger, --service chooses the services to read, with commas between.',
  )
  .argument('[files...]', 'pcap or pcapng, a recording, or OTLP JSON; any may be compressed, and - is standard input')
  .option('--keylog <file>', 'decrypt TLS with the keys in this file, as SSLKEYLOGFILE has them')
  .addHelpText('after', EXAMPLES)
  .action(async (files: string[], options: OptionValues) => {
    const { dashboard: address, ...settings } = settingsFrom(options);
    const steps =
      options.jaeger === undefined ? await fromFiles(files, settings.db, options) : fromJaeger(files, options);
    const keyFile = options.keylog === undefined ? undefined : await openKeyFile(options.keylog, files);
    const dashboard = await startDashboardFor(settings.db, address);
    const stop = new AbortController();
    const signalled = untilSignal().then(() => stop.abort());
    const job: Job = { settings, signal: stop.signal, keyFile, found: { any: false, open: false } };
    try {
      if (dashboard) note(`The dashboard is at ${dashboard.url}`);
      for (const step of steps) if (!stop.signal.aborted) await step(job).catch(reportFailure);
      keyFile?.warnings().forEach(warn);
      if (job.found.any) await printNextSteps(job, options.db);
      if (dashboard && !stop.signal.aborted && (job.found.any || !process.exitCode)) await stayUp(signalled);
    } finally {
      keyFile?.close();
      await dashboard?.close();
    }
  });

for (const [flags, help] of Object.entries(JAEGER_FLAGS))
  command.addOption(new Option(flags, help).helpGroup('Jaeger:'));

type Step = (job: Job) => Promise<void>;

function refuseFlags(names: readonly string[], options: OptionValues, reason: string): void {
  const given = names.find((name) => options[name] !== undefined);
  if (given) throw new UsageError(`${flagOf(given)} ${reason}.`);
}

async function fromFiles(given: string[], db: string, options: OptionValues): Promise<Step[]> {
  if (given.length === 0) throw new UsageError('Name a file to import, or a Jaeger with --jaeger URL.');
  refuseFlags(['since', 'until'], options, 'goes with --jaeger. A file is imported whole');
  const files = withoutBystanders(
    given.map((file) => parseFile(file, 'A file to import')),
    db,
  );
  const kinds = await checkFiles(files);
  if (kinds.every((kind) => kind === 'recording' || kind === 'spans')) {
    refuseFlags(['service', ...FOR_CAPTURES], options, 'applies to packet captures, and none of these files is one');
  }
  const isCapture = (at: number): boolean => kinds[at] === 'capture' || kinds[at] === 'empty';
  const captures = files.filter((_, at) => isCapture(at));
  return files.flatMap((file, at): Step[] => {
    if (!isCapture(at) || captures.length === 1) return [(job) => importFile(file, job)];
    if (file !== captures[0]) return [];
    return [async (job) => (await import('../import/rotated.js')).importCaptures(captures, job)];
  });
}

function fromJaeger(files: string[], options: OptionValues): Step[] {
  if (files.length > 0) throw new UsageError('Give either files or --jaeger. Two imports can share one --db.');
  refuseFlags(FOR_CAPTURES, options, 'applies to packet captures, not to --jaeger');
  const { until = Date.now(), since = until - DEFAULT_RANGE_MS } = filterFrom({
    since: options.since,
    until: options.until,
  });
  if (since >= until) throw new UsageError('--since must be earlier than --until');
  const scope: JaegerScope = {
    url: String(options.jaeger),
    services: (options.service as string | undefined)?.split(',').map((name) => name.trim()),
    since: Math.max(0, Math.floor(since)),
    until: Math.ceil(until),
  };
  return [async (job) => (await import('../import/jaeger.js')).importFromJaeger(scope, job)];
}

async function printNextSteps({ found, settings }: Job, db: string | undefined): Promise<void> {
  await withStore(settings.db, noteLosses);
  const flag = dbFlagFor(db);
  print();
  print(`What to change:       conntrace doctor${flag}`);
  print(`Each connection:      conntrace list${flag}`);
  if (found.open) print(`Why some stayed open: conntrace open${flag}`);
}

async function stayUp(signalled: Promise<void>): Promise<void> {
  note('The dashboard stays up until Ctrl-C.');
  // Neither its thread nor a signal listener keeps a process alive.
  const keepAlive = setInterval(() => {}, 60_000);
  await signalled;
  clearInterval(keepAlive);
}
