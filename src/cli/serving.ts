// What the commands that record, or run until they are stopped, have in common.
import type { EventEmitter } from 'node:events';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import type { OptionValues } from 'commander';
import type { Dashboard } from '../api/server.js';
import { codeOf, ConntraceError, messageOf } from '../model/errors.js';
import { formatEndpoint } from '../model/format.js';
import type { Address } from '../model/values.js';
import type { Recorder } from '../recorder/recorder.js';
import { settingsFrom } from './flags.js';
import { note, outliveOutput } from './terminal.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** Ctrl-C reaches us twice under npm: from the terminal, and passed on. */
const ECHO_MS = 500;

interface Listenable extends EventEmitter {
  listen(port: number, host: string): unknown;
  address(): AddressInfo | string | null;
}

/** Starts the recorder that the flags ask for. `service` is its name where the user has given none. */
export async function startRecordingFrom(options: OptionValues, service: string): Promise<Recorder> {
  const settings = settingsFrom(options);
  const { startRecorderWith } = await import('../start-recorder.js');
  return startRecorderWith(settings, { service });
}

/** Undefined where the settings ask for none. Its code is loaded only if they do. */
export async function startDashboardFor(db: string, address: Address | undefined): Promise<Dashboard | undefined> {
  return address && (await import('../api/thread.js')).startDashboardThread({ db, address });
}

/** Resolves with `host:port` as bound. */
export async function listen(server: Listenable, { host, port }: Address): Promise<string> {
  try {
    server.listen(port, host);
    await once(server, 'listening');
  } catch (error) {
    const reason = codeOf(error) === 'EADDRINUSE' ? 'that port is taken' : messageOf(error);
    throw new ConntraceError(`Cannot listen on ${formatEndpoint({ address: host, port })}: ${reason}.`);
  }
  return formatEndpoint(server.address() as AddressInfo);
}

/**
 * Resolves at the first signal to stop; call it before saying that the command is ready. A second signal exits at once,
 * and the recorder still stores what it holds.
 */
export function untilSignal(): Promise<NodeJS.Signals> {
  outliveOutput();
  let firstAt: number | undefined;
  return new Promise((resolve) => {
    for (const signal of SIGNALS) {
      process.on(signal, () => {
        firstAt ??= performance.now();
        resolve(signal);
        if (performance.now() - firstAt < ECHO_MS) return;
        note('conntrace: stopping at once.');
        process.exit(1);
      });
    }
  });
}
