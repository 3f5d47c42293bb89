// What the names of rotated files say. tcpdump's -C and -W add a counter, -G a time, and dumpcap both.
import { basename, dirname, join, resolve } from 'node:path';

const COMPRESSED = /\.(gz|zst|zstd|xz|bz2|lz4)$/;
const COUNTER = /\d*$/;
const DUMPCAP = /_(\d{5})_\d{14}(?=\.\w+$|$)|_\d{14}_(\d{5})(?=\.\w+$|$)/;

export interface RotatedName {
  /** The whole path without its counter. */
  stem: string;
  /** tcpdump's first file has none, which is 0. */
  counter: number;
  /** The counter is surely one, so that a skipped number is a missing file. After a separator, digits may be a time. */
  counts: boolean;
  /** The stem without its numbers, and those numbers: the time, or a part of a host's name. */
  shape: string;
  numbers: string[];
}

export function nameOf(path: string): RotatedName {
  const plain = resolve(path).replace(COMPRESSED, '');
  const dumpcap = DUMPCAP.exec(plain);
  const counter = Number(dumpcap ? (dumpcap[1] ?? dumpcap[2]) : COUNTER.exec(plain)![0]);
  const stem = plain.replace(dumpcap ? DUMPCAP : COUNTER, '');
  const counts = dumpcap !== null || /[a-z]\d{0,4}$/i.test(plain);
  return { stem, counter, counts, shape: stem.replace(/\d+/g, '\0'), numbers: stem.match(/\d+/g) ?? [] };
}

/** A time's fields have two digits or more, and keep their width. `run1.pcap` and `run2.pcap` were named by hand. */
export const differInTime = (a: RotatedName, b: RotatedName): boolean =>
  a.numbers.every(
    (number, at) => number === b.numbers[at] || (number.length > 1 && number.length === b.numbers[at]!.length),
  );

/** The name that the files of one set share, with its folder: `capture.pcap` for `capture.pcap1` or `capture-1200.pcap`. */
export function labelOf(paths: readonly string[]): string {
  const names = paths.map(nameOf);
  const { stem, shape } = names[0]!;
  if (names.some((name) => name.shape !== shape)) return resolve(paths[0]!);
  const stems = names.map((name) => basename(name.stem));
  const first = stems[0]!;
  const differsAt = first.split('').findIndex((char, at) => stems.some((other) => other[at] !== char));
  if (differsAt === -1) return stem.replace(/[-_.]$/, '');
  const before = first
    .slice(0, differsAt)
    .replace(/\d*$/, '')
    .replace(/([-_.:T]\d+|^\d+)*[-_.:T]?$/, '');
  const after = first.slice(differsAt).replace(/^\d+([-_.:T]\d+)*/, '');
  const rest = (before + after).replace(/^[-_]/, '');
  return join(dirname(stem), /^\w/.test(rest) ? rest : `capture${rest}`);
}
