// Sorts capture files into rotated sets. One tcpdump's files never overlap in time, and their order is that of their
// packets. Two hosts' files can fit each other by time too, so names and sequence numbers have a say.
import { basename, dirname, join } from 'node:path';
import { overlapAfter } from '../flow-table.js';
import { differInTime, labelOf, nameOf, type RotatedName } from './names.js';
import { isCopyOf, seamOf, type Survey } from './survey.js';

export interface RotatedSet {
  /** The service's name, where the user gives none. */
  label: string;
  /** Oldest first. */
  files: { survey: Survey; hole: HoleSign | undefined }[];
}

/** Why packets are, or may be, missing before a file: a counter skips, the file before is broken, or a long silence. */
export type HoleSign = 'counter' | 'broken' | 'silence';

type File = Survey & { name: RotatedName };
/** Files that follow each other. */
type Run = File[];

/** How many of the latest runs a file is tried on. */
const MAX_VANTAGES = 64;

/** Each survey must have packets. The sets are in the order in which their files were given. */
export function rotatedSets(surveys: readonly Survey[]): { sets: RotatedSet[]; copies: [Survey, of: Survey][] } {
  const files = surveys.map((survey) => ({ ...survey, name: nameOf(survey.path) }));
  const { originals, copies } = withoutCopies(files);
  originals.sort(byTime);

  const families = groupBy(originals, ({ name }) => name.shape).flatMap(byHost);
  const named = families.flatMap((family) => chained(singly(family), fitByName));
  const runs = chained(named, fitByPackets);

  const given = new Map(files.map((file, at) => [file, at]));
  const placeOf = (run: Run): number => run.reduce((least, file) => Math.min(least, given.get(file)!), Infinity);
  runs.sort((a, b) => placeOf(a) - placeOf(b));
  const labels = labelsOf(runs);
  return { sets: runs.map((run, at) => ({ label: labels[at]!, files: withHoles(run) })), copies };
}

const byTime = (a: File, b: File): number => a.start - b.start || a.name.counter - b.name.counter;
const singly = (files: File[]): Run[] => files.map((file) => [file]);

function groupBy<K>(files: File[], keyOf: (file: File) => K): File[][] {
  const groups = new Map<K, File[]>();
  for (const file of files) {
    const group = groups.get(keyOf(file));
    if (group) group.push(file);
    else groups.set(keyOf(file), [file]);
  }
  return [...groups.values()];
}

function withoutCopies(files: File[]): { originals: File[]; copies: [File, File][] } {
  const originals: File[] = [];
  const copies: [File, File][] = [];
  for (const alike of groupBy(files, ({ marks }) => marks[0])) {
    const kept: File[] = [];
    for (const file of alike.sort((a, b) => b.packets - a.packets || +a.broken - +b.broken)) {
      const original = kept.find((other) => isCopyOf(file, other));
      if (original) copies.push([file, original]);
      else kept.push(file);
    }
    originals.push(...kept);
  }
  return { originals, copies };
}

/** How well `later` goes on from `earlier`. 0 is not at all. */
type Fit = (earlier: File, later: File) => number;

const fitByTime: Fit = (earlier, later) =>
  Number(later.start >= earlier.end - overlapAfter(earlier) && later.linkType === earlier.linkType);

const isNext = ({ name }: File, later: File): boolean =>
  // A ring's counter starts again.
  name.stem === later.name.stem && [name.counter + 1, 0].includes(later.name.counter);

const fitByName: Fit = (earlier, later) => {
  if (!fitByTime(earlier, later)) return 0;
  if (earlier.name.stem === later.name.stem) return isNext(earlier, later) ? 3 : 2;
  const { continued, elsewhere, sharesEnd } = seamOf(earlier, later);
  return Number(
    continued > elsewhere || (continued === elsewhere && sharesEnd && differInTime(earlier.name, later.name)),
  );
};

const fitByPackets: Fit = (earlier, later) => {
  if (!fitByTime(earlier, later)) return 0;
  const { continued, elsewhere } = seamOf(earlier, later);
  return Math.max(0, continued - elsewhere);
};

/** Puts each run after the one that it fits best, or among equals the one that ended last. */
function chained(runs: Run[], fit: Fit): Run[] {
  const chains: Run[] = [];
  for (const run of [...runs].sort((a, b) => byTime(a[0]!, b[0]!))) {
    const [best] = chains
      .slice(-MAX_VANTAGES)
      .map((chain) => ({ chain, score: fit(chain.at(-1)!, run[0]!), end: chain.at(-1)!.end }))
      .sort((a, b) => b.score - a.score || b.end - a.end);
    if (best?.score) best.chain.push(...run);
    else chains.push([...run]);
  }
  return chains;
}

const vantagesIn = (files: File[]): number => chained(singly(files), fitByTime).length;

/** Where files of one shape overlap, one of their numbers is a host's: the one that leaves the fewest runs. */
function byHost(family: File[]): File[][] {
  const vantages = vantagesIn(family);
  if (vantages === 1) return [family];
  const [best] = family[0]!.name.numbers
    .map((_, at) => groupBy(family, ({ name }) => name.numbers[at]))
    .filter((parts) => parts.length > 1)
    .map((parts) => ({ parts, runs: parts.reduce((sum, part) => sum + vantagesIn(part), 0) }))
    .sort((a, b) => a.runs - b.runs || b.parts.length - a.parts.length);
  return best && best.runs < 2 * vantages ? best.parts.flatMap(byHost) : [family];
}

function withHoles(run: Run): RotatedSet['files'] {
  const pauses = run.map((file, at) => file.start - (run[at - 1]?.end ?? file.start));
  const longest = (of: (file: File) => number): number => run.reduce((most, file) => Math.max(most, of(file)), 0);
  // With -G, a quiet period leaves no file either. So a pause is in doubt only where it is unlike the set's others.
  const usualPause = run.length > 2 ? pauses.slice(1).sort((a, b) => a - b)[(run.length - 2) >> 1]! : 0;
  const longestSpan = longest((file) => file.end - file.start);
  const unusualMs = Math.max(2 * usualPause, Math.min(2 * longest((file) => file.longestSilenceMs), longestSpan));

  function holeBetween(earlier: File, later: File, pause: number): HoleSign | undefined {
    if (earlier.broken) return 'broken';
    const [from, to] = [earlier.name, later.name];
    if (from.stem === to.stem && to.counter === from.counter + 1) return undefined;
    if (from.stem === to.stem && to.counts && !isNext(earlier, later)) return 'counter';
    if (pause <= unusualMs) return undefined;
    const { continued, jumped } = seamOf(earlier, later);
    return continued > 0 && jumped === 0 && pause <= longestSpan ? undefined : 'silence';
  }
  return run.map((survey, at) => ({
    survey,
    hole: at === 0 ? undefined : holeBetween(run[at - 1]!, survey, pauses[at]!),
  }));
}

/** A single file keeps its own name. Sets that would share one are told apart by their folders, or their first files. */
function labelsOf(runs: Run[]): string[] {
  const choices = runs.map((run) => {
    const first = basename(run[0]!.path);
    if (run.length === 1) return [first];
    const label = labelOf(run.map(({ path }) => path));
    return [basename(label), join(basename(dirname(label)), basename(label)), first];
  });
  return choices.map(
    (own) => own.find((label, at) => choices.every((other) => other === own || other[at] !== label)) ?? own.at(-1)!,
  );
}
