import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command, type OptionValues } from 'commander';
import { ConntraceError } from '../../model/errors.js';
import { formatCount, formatDuration } from '../../model/format.js';
import { missingUnit, parseDuration, parsePid, refuse } from '../../model/values.js';
import {
  descriptorLinksOf,
  programsUnder,
  vet,
  Visit,
  type Arrival,
  type Departure,
} from '../../observe/node/attach/index.js';
import { recordsInto } from '../../store/index.js';
import { addRecorderFlags, settingsFrom } from '../flags.js';
import { untilSignal } from '../serving.js';
import { note, print } from '../terminal.js';

/** The longest that a timer can be. */
const MAX_MS = 2 ** 31 - 1;

export const command: Command = addRecorderFlags(
  new Command('attach')
    .argument('<pid>', 'the Node process')
    .option('--for <duration>', 'detach after this long, such as 30s (default: at Ctrl-C)')
    .option('--timeout <duration>', 'give up on a blocked event loop after this long (default: 10s)'),
  // In a process that did not ask for it, the recorder adds no header and opens no port.
  ['propagate', 'prometheus', 'dashboard'],
)
  .summary('record a Node process that is already running')
  .description(
    'Starts tracing a running Node process, with the connections that it already has, and leaves it as it was. ' +
      "It goes in through SIGUSR1 and Node's inspector, which it closes at once. Linux only.",
  )
  .addHelpText(
    'after',
    `
Examples:
  conntrace attach 4242              then "conntrace open" in another terminal
  conntrace attach 4242 --for 1m && conntrace doctor`,
  )
  .action(async (pidText: string, options: OptionValues) => {
    const pid = parsePid(pidText, 'The pid');
    const forMs = durationFrom(options.for ?? '-1', '--for');
    const patienceMs = durationFrom(options.timeout ?? '10s', '--timeout');
    const given = settingsFrom(options);
    const settings = { ...given, db: resolve(given.db), propagate: false, prometheus: undefined, dashboard: undefined };
    if (process.platform !== 'linux') {
      throw new ConntraceError(
        'attach works only on Linux, where it can make sure that its signal is safe. Restart the program under ' +
          '"conntrace run", or capture its traffic with tcpdump and give that to "conntrace import".',
      );
    }

    const target = await vet(pid, settings.db, recordingOf);
    const stopped = untilSignal().then(() => undefined);
    const visit = new Visit(target, Math.min(patienceMs, MAX_MS / 2));
    try {
      const arrival = await Promise.race([visit.begin(settings), stopped]);
      if (!arrival) throw new ConntraceError(`Stopped before process ${pid} was attached to. It is left as it was.`);
      announce(pid, arrival, settings.db, forMs);
      const timeUp = forMs === Infinity ? [] : [sleep(forMs, undefined, { ref: false })];
      await Promise.race([stopped, visit.ended, ...timeUp]);
      print(farewell(pid, await visit.detach(), settings.db));
    } finally {
      await visit.close();
    }
  });

function durationFrom(text: string, name: string): number {
  const ms = parseDuration(text, name);
  if (ms === 0 || ms > MAX_MS) refuse(name, 'above 0 and at most 24 days, or -1 for no limit', text);
  const caution = ms > 0 && missingUnit(text, name);
  if (caution) note(`conntrace: ${caution}`);
  return ms === -1 ? Infinity : ms;
}

/** The file that the process is recording into, if any. A recorder keeps that file's log open. */
const recordingOf = (pid: number): string | undefined =>
  descriptorLinksOf(pid)
    .flatMap(([, link]) => /^(\/.*)-wal$/s.exec(link)?.[1] ?? [])
    .find((file) => recordsInto(file, pid));

function announce(pid: number, arrival: Arrival, db: string, forMs: number): void {
  const { service, connections, servers, missing, inspectorStays } = arrival;
  const until = forMs === Infinity ? 'Ctrl-C detaches' : `It detaches in ${formatDuration(forMs)}, or at Ctrl-C`;
  print(`Recording ${service} (process ${pid}) in ${db}. ${until}.`);
  print(
    `It had ${formatCount(connections, 'connection')} and ${formatCount(servers, 'server')} open. "conntrace open" says what each waits on.`,
  );
  if (missing > 0) {
    note(
      `conntrace: not found: ${formatCount(missing, 'more socket')}. One that lies idle in a pool is taken up when it is next used; ` +
        `those of worker threads and addons are not. "conntrace inspect --pid ${pid}" lists them all.`,
    );
  }
  if (inspectorStays) note('conntrace: its inspector was already open, and is left open.');
  const others = programsUnder(pid);
  if (others.length > 0)
    note(`conntrace: the Node processes under it are not traced: ${others.join(', ')}. Attach to each.`);
}

function farewell(pid: number, departure: Departure, db: string): string {
  if (departure === 'exited') return `Process ${pid} has ended. The recording is in ${db}.`;
  if (departure === 'late') {
    throw new ConntraceError(
      `Process ${pid} has not answered. It detaches by itself as soon as its event loop is free.`,
    );
  }
  const { records } = departure.drops;
  if (records > 0) note(`conntrace: ${formatCount(records, 'record was', 'records were')} dropped.`);
  return `Detached from process ${pid}. The recording is in ${db}.`;
}
