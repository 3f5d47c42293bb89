// Records one port's connections from now on: the active ones from their packets, and the silent ones from the kernel.
import { ConntraceError } from '../../model/errors.js';
import { formatCount } from '../../model/format.js';
import type { Inspection } from '../../model/snapshot.js';
import type { Importer } from '../../observe/capture/index.js';
import { inspectionOf, recordsOf, SilentSockets, takeSnapshot, type Tcpdump } from '../../observe/kernel/index.js';
import { SnapshotTarget } from '../../store/write/index.js';
import { recordCapture } from '../import/capture.js';
import type { Job } from '../import/job.js';
import { warn } from '../import/progress.js';
import { printSockets } from '../inspect/print.js';
import { print } from '../terminal.js';
import { TroubledCloses } from './closes.js';

const TICK_MS = 250;

export interface Watch {
  port: number;
  stuckAfterMs: number;
  tcpdump: Tcpdump;
  job: Job;
  /** Called with the kernel's view at the start, and again at the end. */
  saw(sockets: Omit<Inspection, 'findings'>): void;
  /** Called when packets are being read. Resolves when it is time to stop. */
  until(): Promise<unknown>;
}

/** Returns what ended it early, since what came before that is still worth having. */
async function feed(importer: Importer, { tcpdump, job }: Watch, tick: () => void): Promise<Error | undefined> {
  let failure: Error | undefined;
  const ticker = setInterval(() => {
    try {
      importer.tick(Date.now());
      tick();
    } catch (error) {
      failure ??= error as Error;
      void tcpdump.kill();
    }
  }, TICK_MS);
  try {
    for await (const chunk of job.keyFile?.ahead(tcpdump) ?? tcpdump.chunks()) importer.push(chunk);
  } catch (error) {
    failure ??= error as Error;
  } finally {
    clearInterval(ticker);
  }
  return failure;
}

/** tcpdump is running already, so nothing falls between the snapshot and the first packet. */
export async function watchPort(watch: Watch): Promise<void> {
  const { port, stuckAfterMs, tcpdump, job } = watch;
  const { db } = job.settings;
  const first = await takeSnapshot({ port });
  const records = recordsOf(first);
  const silent = new SilentSockets(records);
  const target = new SnapshotTarget(db);
  let closes: TroubledCloses | undefined;
  try {
    target.save(records);
    const seen = inspectionOf(first, stuckAfterMs);
    printSockets(seen);
    watch.saw(seen);
    const troubled = (closes = new TroubledCloses(db, port));
    const catchUp = (): void => {
      target.remove(silent.takeSpoken());
      troubled.printNew();
    };

    let last: ReturnType<typeof takeSnapshot> | undefined;
    let failure: Error | undefined;
    const read = async (importer: Importer): Promise<undefined> => {
      importer.beginWith(silent);
      const fed = feed(importer, watch, catchUp);
      if (await Promise.race([watch.until().then(() => true), fed.then(() => false)])) {
        // A second snapshot brings the silent sockets up to date. tcpdump stops only after it, so that no change is
        // missed.
        last = takeSnapshot({ port });
        await Promise.allSettled([last]).then(() => tcpdump.stop());
      }
      failure = await fed;
      await tcpdump.kill();
      if (!last) failure ??= new ConntraceError(`tcpdump ended early: ${tcpdump.complaint || 'it gave no reason'}`);
    };
    await recordCapture({ name: "tcpdump's output", service: `port-${port}`, files: 1 }, job, read, () => {
      catchUp();
      print();
    });

    if (last) {
      watch.saw(inspectionOf(await last, stuckAfterMs));
      const later = recordsOf(silent.within(await last));
      target.remove(silent.ids);
      target.save(later);
    }
    if (tcpdump.dropped > 0) {
      warn(
        `tcpdump dropped ${formatCount(tcpdump.dropped, 'packet')} that came faster than they were read, so some connections have gaps. ` +
          `For traffic this heavy, capture to a file and import that: tcpdump -i any -B 65536 -w capture.pcap tcp port ${port}`,
      );
    }
    if (failure) throw failure;
  } finally {
    closes?.close();
    target.close();
  }
}
