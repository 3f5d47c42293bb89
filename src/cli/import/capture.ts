import { ConntraceError } from '../../model/errors.js';
import { formatBytes, formatCount } from '../../model/format.js';
import {
  Importer,
  summaryOf,
  warningsOf,
  type CaptureInput,
  type KeyFile,
  type Tally,
} from '../../observe/capture/index.js';
import { openRecorder, type Recorder } from '../../recorder/recorder.js';
import { withStore } from '../../store/index.js';
import { print } from '../terminal.js';
import type { Job } from './job.js';
import { percent, Progress, warn } from './progress.js';

const TICK_MS = 250;

/** `service` is the name to record where the user has given none. */
export const importCapture = (input: CaptureInput, service: string, job: Job): Promise<void> =>
  recordCapture({ name: input.name, service, files: 1 }, job, (importer) => feed(importer, input, job.keyFile));

/** Records what `read` gives to the importer, and sums it up. `name` is what errors call the first file. */
export async function recordCapture(
  { name, service, files }: { name: string; service: string; files: number },
  { settings, found, keyFile }: Job,
  read: (importer: Importer) => Promise<ConntraceError | undefined>,
  beforeSummary?: () => void,
): Promise<void> {
  const recorder = await openRecorder(settings, { service, lossless: true });
  try {
    const importer = new Importer(recorder, name, undefined, keyFile?.keys);
    const { tally } = importer;

    const failure = await read(importer);
    importer.close();
    await recorder.flush();
    if (failure && tally.packets === 0) throw failure;
    beforeSummary?.();

    for (const line of summaryOf(tally, files)) print(line);
    found.any ||= tally.connections > 0;
    found.open ||= tally.stillOpen > 0;
    warningsOf(tally).forEach(warn);
    if (failure) throw failure;
    await checkStored(recorder, tally);
  } finally {
    await recorder.close();
  }
}

/** Returns what was wrong with the input, since the packets before that are still worth having. */
export async function feed(
  importer: Importer,
  input: CaptureInput,
  keyFile?: KeyFile,
  place = '',
): Promise<ConntraceError | undefined> {
  const { tally } = importer;
  const progress = new Progress({ logs: false });
  const ticker = setInterval(() => {
    if (input.isPipe) importer.tick(Date.now());
    const counts = `${formatCount(tally.packets, 'packet')}, ${formatCount(tally.connections, 'connection')} closed`;
    progress.show(`Read ${amountRead(input)}${place}: ${counts}`);
  }, TICK_MS);
  try {
    try {
      for await (const chunk of keyFile?.ahead(input) ?? input.chunks()) importer.push(chunk);
    } finally {
      clearInterval(ticker);
      progress.clear();
    }
    if (input.stopped) {
      if (!input.isPipe) warn(`Stopped at ${percentOf(input)} of ${input.name}. Importing it again adds the rest.`);
    } else if (!importer.endOfInput() || input.cutOff) {
      warn(`${input.name} is cut off. All before that was imported.`);
    }
    return undefined;
  } catch (error) {
    if (error instanceof ConntraceError) return error;
    throw error;
  }
}

const percentOf = ({ bytesRead, size }: CaptureInput): string => percent(bytesRead / Math.max(size, 1));

export const amountRead = (input: CaptureInput): string =>
  input.isPipe ? formatBytes(input.bytesRead) : `${percentOf(input)} of ${formatBytes(input.size)}`;

/** The summary counts what was read. This says so where the store has less. */
async function checkStored({ settings, drops }: Recorder, { firstId }: Tally): Promise<void> {
  if (drops.records > 0) {
    throw new ConntraceError(`${formatCount(drops.records, 'record')} could not be stored in ${settings.db}.`);
  }
  if (firstId && (await withStore(settings.db, (store) => store.lookUp(firstId, 1).length === 0))) {
    warn(
      `The capture's first connections did not fit in ${formatBytes(settings.maxSize)}. Raise --max-size to keep them.`,
    );
  }
}
