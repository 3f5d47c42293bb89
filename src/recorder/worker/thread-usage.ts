// What this process's threads have done lately, which tells a blocked loop from a process that was stopped or starved.
import { openSync, readSync } from 'node:fs';
import type { Usage } from '../../lifecycle/index.js';
import { hostClock } from '../../runtime/clock.js';

/** A stall is heard of within a few looks of its end. */
const KEPT_LOOKS = 16;

/** Totals, at one moment of the host's clock. */
interface Look {
  at: number;
  frozenMs: number;
  processCpuMs: number;
  thread: Usage['thread'];
}

export class ThreadUsage {
  /** The main thread's scheduler counts; its thread id is the pid. Node closes the descriptor when this thread ends. */
  readonly #schedstat = attempt(() => openSync(`/proc/self/task/${process.pid}/schedstat`, 'r'));
  readonly #buffer = Buffer.alloc(64);
  readonly #looks: Look[] = [];
  #beforeLongStall: Look | undefined;

  /** `sleptMs` is the longest that this thread meant to wait since the last look. `dueAt` is when the loop is, or was, to turn. */
  look(sleptMs: number, dueAt: number): void {
    const looks = this.#looks;
    const last = looks.at(-1);
    const at = hostClock();
    const { user, system } = process.cpuUsage();
    const processCpuMs = (user + system) / 1000;
    // Time in which no thread of the process ran, though this one should have.
    const missedMs = last ? at - last.at - sleptMs - (processCpuMs - last.processCpuMs) : 0;
    const oldest = looks.length === KEPT_LOOKS ? looks.shift() : undefined;
    if (oldest && oldest.at <= dueAt && looks[0]!.at > dueAt) this.#beforeLongStall = oldest;
    looks.push({ at, frozenMs: (last?.frozenMs ?? 0) + Math.max(0, missedMs), processCpuMs, thread: this.#thread() });
  }

  /** From the last look before `from` to the newest. Undefined if there was none. */
  since(from: number): Omit<Usage, 'inspectorOpen'> | undefined {
    const first = [this.#beforeLongStall, ...this.#looks].findLast((look) => look && look.at <= from);
    const last = this.#looks.at(-1)!;
    if (!first) return undefined;
    const thread = first.thread &&
      last.thread && {
        cpuMs: last.thread.cpuMs - first.thread.cpuMs,
        queuedMs: last.thread.queuedMs - first.thread.queuedMs,
      };
    return { windowMs: last.at - first.at, frozenMs: last.frozenMs - first.frozenMs, thread };
  }

  #thread(): Usage['thread'] {
    const [file, buffer] = [this.#schedstat, this.#buffer];
    const length = file === undefined ? 0 : attempt(() => readSync(file, buffer, 0, buffer.length, 0));
    const [cpuNs, queuedNs = 0] = buffer
      .toString('latin1', 0, length ?? 0)
      .split(' ')
      .map(Number);
    // A kernel that keeps no such account gives zeros.
    return cpuNs ? { cpuMs: cpuNs / 1e6, queuedMs: queuedNs / 1e6 } : undefined;
  }
}

function attempt(call: () => number): number | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}
