// What kind of stall it was, from what the process's threads did meanwhile.
import type { Stall } from '../model/stall.js';
import { OWN_WORK_MS } from './thresholds.js';

/** Measured over a window that holds the stall, and may be longer. */
export interface Usage {
  windowMs: number;
  /** How long the recorder's own thread stood still. */
  frozenMs: number;
  /** The time that the application's thread ran, and that it waited for a CPU. Only Linux tells. */
  thread: { cpuMs: number; queuedMs: number } | undefined;
  inspectorOpen: boolean;
}

export function kindOfStall(ms: number, usage: Usage): Pick<Stall, 'kind' | 'queuedMs'> {
  const { windowMs, frozenMs, thread, inspectorOpen } = usage;
  // What was used in the window may have been used outside the stall.
  const surely = (usedMs: number): number => Math.min(ms, usedMs - Math.max(0, windowMs - ms));
  const queuedMs = thread && surely(thread.queuedMs) >= ms / 3 ? Math.round(surely(thread.queuedMs)) : undefined;
  if (thread && queuedMs && thread.cpuMs < Math.max(OWN_WORK_MS, ms / 10)) return { kind: 'starved' };
  if (thread && surely(thread.cpuMs + thread.queuedMs) >= ms / 2) return { kind: 'computing', queuedMs };
  if (frozenMs >= ms / 2) return { kind: 'paused' };
  if (inspectorOpen) return { kind: 'debugger' };
  return { kind: thread && thread.cpuMs + thread.queuedMs <= ms / 4 ? 'waiting' : 'blocked' };
}
