// Whether this process has room for one more thread. V8 ends the whole process when it cannot get memory for one.
import { readdirSync, readFileSync } from 'node:fs';
import { UnavailableError } from './unavailable.js';

const MB = 1024 * 1024;

const read = (file: string): string => readFileSync(`/proc/self/${file}`, 'latin1');
const numberAfter = (label: string, text: string): number =>
  Number(new RegExp(`^${label}\\s+(\\d+)`, 'm').exec(text)?.[1]);
const memory = (label: string) => (): number => numberAfter(label, read('status')) * 1024;
const descriptors = (): number => readdirSync('/proc/self/fd').length;

/** Each need is about twice what the recorder takes, so that the application keeps a share. */
const LIMITS = [
  { flag: '-v', label: 'Max address space', used: memory('VmSize:'), need: 1024, scale: MB, unit: 'MB' },
  { flag: '-d', label: 'Max data size', used: memory('VmData:'), need: 160, scale: MB, unit: 'MB' },
  { flag: '-n', label: 'Max open files', used: descriptors, need: 24, scale: 1, unit: 'descriptors' },
];

export function requireRoom(): void {
  for (const { flag, label, used, need, scale, unit } of LIMITS) {
    const free = Math.floor(left(label, used) / scale);
    if (free >= need) continue;
    throw new UnavailableError(`"ulimit ${flag}" leaves ${free} ${unit}, and a thread of conntrace's needs ${need}.`);
  }
}

function left(label: string, used: () => number): number {
  try {
    const free = numberAfter(label, read('limits')) - used();
    // The limit is the word "unlimited".
    return Number.isNaN(free) ? Infinity : free;
  } catch {
    // Only Linux has /proc.
    return Infinity;
  }
}
