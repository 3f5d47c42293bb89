// The descriptors above 2 that this process was given, such as systemd's sockets. They are meant for the program, but
// Node marks them to be closed when it starts another.
import { closeSync, constants, existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';

const EVENT_LOOP = /^anon_inode:\[(eventpoll|eventfd|io_uring)\]$/;

/** As it starts, Node marks close-on-exec every descriptor below this, and from here on up to the first gap. */
const UNBROKEN_FROM = 16;
const CLOSE_ON_EXEC = 0o2000000;

/** Ask before anything is opened. */
export function inheritedDescriptors(): number[] {
  const open = targets();
  if (!open) return Array.from({ length: Number(process.env.LISTEN_FDS) || 0 }, (_, i) => 3 + i);

  // Node's own can be told only by what they point to. Its first is an event loop's, at the lowest number then free.
  const first = Math.min(...[...open].filter(([, target]) => EVENT_LOOP.test(target)).map(([fd]) => fd));
  const later = [...open].filter(([fd]) => fd >= first).map(([, target]) => target);
  const standard = [0, 1, 2].map((fd) => open.get(fd));
  // libuv wakes itself through pipes, holds /dev/null in reserve, and opens a terminal afresh.
  const isNodes = (fd: number, target: string): boolean =>
    EVENT_LOOP.test(target) ||
    (target === '/dev/null' && !(flagsOf(fd) & (constants.O_WRONLY | constants.O_RDWR))) ||
    (target.startsWith('pipe:') && !standard.includes(target) && later.indexOf(target) !== later.lastIndexOf(target));
  const inUse = [process.stdout, process.stderr].map((stream) => (stream as { _handle?: { fd: number } })._handle?.fd);

  const inherited = new Set<number>();
  for (const [fd, target] of [...open].sort(([a], [b]) => a - b)) {
    if (fd <= 2 || inUse.includes(fd) || (fd >= first && isNodes(fd, target))) continue;
    // Any other that is marked was opened here, as the inspector's socket is.
    if (fd <= UNBROKEN_FROM || inherited.has(fd - 1) || !(flagsOf(fd) & CLOSE_ON_EXEC)) inherited.add(fd);
  }
  return [...inherited];
}

/** Once the program has its copies, so that its closing one frees the port or ends the pipe. */
export function release(descriptors: readonly number[]): void {
  for (const fd of descriptors) closeSync(fd);
}

function flagsOf(fd: number): number {
  const info = readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1');
  return Number.parseInt(/^flags:\s*(\d+)/m.exec(info)?.[1] ?? '0', 8);
}

/** Undefined where there is no /proc. */
function targets(): Map<number, string> | undefined {
  if (!existsSync('/proc/self/fd')) return undefined;
  const open = new Map<number, string>();
  for (const name of readdirSync('/proc/self/fd')) {
    try {
      open.set(Number(name), readlinkSync(`/proc/self/fd/${name}`));
    } catch {
      // That was the descriptor with which the folder was listed.
    }
  }
  return open;
}
