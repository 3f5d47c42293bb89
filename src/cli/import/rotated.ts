// Several capture files: each rotated set among them is imported as one capture.
import { ConntraceError } from '../../model/errors.js';
import { formatDuration, formatNumber, formatTime, printable } from '../../model/format.js';
import {
  NO_PACKETS,
  rotatedSets,
  Surveyor,
  type HoleSign,
  type RotatedSet,
  type Survey,
} from '../../observe/capture/index.js';
import { note, print } from '../terminal.js';
import { feed, recordCapture } from './capture.js';
import { withInput } from './files.js';
import { reportFailure, type Job } from './job.js';
import { Progress, warn } from './progress.js';

/** How many files or holes are named before the rest are only counted. */
const MAX_NAMED = 5;

export async function importCaptures(files: readonly string[], job: Job): Promise<void> {
  const surveys = await surveyAll(files, job);
  if (job.signal.aborted) return warn('Stopped before any capture was imported.');
  if (surveys.length === 0 && !process.exitCode) print(NO_PACKETS);
  const { sets, copies } = rotatedSets(surveys);
  sayEach(copies, note, 'copies', ([copy, of]) => `Passing over ${nameOf(copy)}, whose packets are in ${nameOf(of)}.`);

  for (const set of sets) {
    if (job.signal.aborted) return;
    if (set !== sets[0]) print();
    if (sets.length > 1) print(`${printable(set.label)}:`);
    await importSet(set, job).catch(reportFailure);
  }
}

const nameOf = ({ path }: Survey): string => printable(path);

function sayEach<T>(items: T[], say: (text: string) => void, plural: string, sentence: (item: T) => string): void {
  const named = items.length === MAX_NAMED + 1 ? items : items.slice(0, MAX_NAMED);
  for (const item of named) say(sentence(item));
  if (items.length > named.length) say(`There are ${formatNumber(items.length - named.length)} more such ${plural}.`);
}

/** Of the files that have packets. */
async function surveyAll(files: readonly string[], job: Job): Promise<Survey[]> {
  const progress = new Progress({ logs: true });
  const surveys: Survey[] = [];
  for (const [at, file] of files.entries()) {
    if (job.signal.aborted) break;
    progress.show(`Putting the files in order: ${formatNumber(at + 1)} of ${formatNumber(files.length)}`);
    await survey(file, job).then(
      (found) => surveys.push(found),
      (error: unknown) => {
        progress.clear();
        reportFailure(error);
      },
    );
  }
  progress.clear();
  const empty = surveys.filter(({ packets }) => packets === 0);
  sayEach(
    empty,
    note,
    'files',
    (file) =>
      `Passing over ${nameOf(file)}, which ${file.broken ? 'is cut off before its first packet' : 'holds no packets'}.`,
  );
  return surveys.filter(({ packets }) => packets > 0);
}

const survey = (file: string, job: Job): Promise<Survey> =>
  withInput(file, job, async (input) => {
    const surveyor = new Surveyor(file);
    try {
      for await (const chunk of input.chunks()) surveyor.push(chunk);
      return surveyor.end(input.cutOff);
    } catch (error) {
      const found = surveyor.end(true);
      // The import meets the damage again, and tells of it then.
      if (error instanceof ConntraceError && found.packets > 0) return found;
      throw error;
    }
  });

async function importSet({ label, files }: RotatedSet, job: Job): Promise<void> {
  await recordCapture({ name: label, service: label, files: files.length }, job, async (importer) => {
    let unread = false;
    for (const [at, { survey, hole }] of files.entries()) {
      if (job.signal.aborted) break;
      const place = files.length > 1 ? ` in file ${formatNumber(at + 1)} of ${formatNumber(files.length)}` : '';
      importer.nextFile(nameOf(survey), unread || hole !== undefined);
      // A tcpdump that is still running may have removed the file since.
      const failure: unknown = await withInput(survey.path, job, (input) =>
        feed(importer, input, job.keyFile, place),
      ).catch((error: unknown) => error);
      unread = failure !== undefined;
      if (unread) reportFailure(failure);
    }
    return undefined;
  });
  const holes = files.flatMap(({ survey, hole }, at) =>
    // A broken file has had its own message.
    hole && hole !== 'broken' ? describeHole(hole, files[at - 1]!.survey, survey) : [],
  );
  sayEach(holes, warn, 'holes', (sentence) => sentence);
}

function describeHole(hole: HoleSign, earlier: Survey, later: Survey): string {
  return (
    `A file ${hole === 'counter' ? 'is' : 'may be'} missing between ${nameOf(earlier)} and ${nameOf(later)}: ` +
    `no packet for ${formatDuration(later.start - earlier.end)} from ${formatTime(earlier.end)}. ` +
    'Connections that are not seen again are shown as of then.'
  );
}
