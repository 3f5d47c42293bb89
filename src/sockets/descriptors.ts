// A listener that cannot accept for want of a descriptor is never told: libuv frees a spare one, accepts and closes all who
// wait, and takes the spare back. So the only way to know is to ask for a descriptor ourselves.
import fs from 'node:fs';
import type { Socket } from 'node:net';
import { devNull } from 'node:os';
import { codeOf } from '../model/errors.js';
import { clearInterval, performance, setInterval } from '../runtime/clock.js';
import { handleOf } from './handle.js';

// An application's mocks and instrumentation must not see the probe.
const { closeSync, openSync } = fs;

const PROBE_MS = 250;
/** A shortage that lasts is told this often. */
const REPEAT_MS = 5000;

/**
 * The error's code, if no descriptor can be had. This runs on the thread that accepts, so it cannot take the last
 * descriptor from under an accept.
 */
function shortage(): string | undefined {
  try {
    closeSync(openSync(devNull, 'r'));
    return undefined;
  } catch (error) {
    const code = codeOf(error);
    return code === 'EMFILE' || code === 'ENFILE' ? code : undefined;
  }
}

/** A lookup that can open neither its files nor a socket reports that the name was not found. */
export const shortageBehind = (code: string | undefined): string | undefined =>
  /^(ENOTFOUND|EAI_\w+|EBUSY)$/.test(code ?? '') ? shortage() : undefined;

/** Lasts while one listener listens. */
export class DescriptorWatch {
  readonly #onShortage: (code: string) => void;
  readonly #timer = setInterval(() => this.#probe(), PROBE_MS).unref();
  #highest = -1;
  #toldAt = -Infinity;

  constructor(onShortage: (code: string) => void) {
    this.#onShortage = onShortage;
  }

  /**
   * A shortage can come and go between two probes, so an accept probes too. Descriptors are given out lowest first, so
   * only one that is higher than any before can have been the last.
   */
  accepted(socket: Socket): void {
    const descriptor = handleOf(socket)?.fd ?? -1;
    if (descriptor <= this.#highest) return;
    if (!this.#probe()) this.#highest = descriptor;
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #probe(): boolean {
    const code = shortage();
    if (code && performance.now() - this.#toldAt >= REPEAT_MS) {
      this.#toldAt = performance.now();
      this.#onShortage(code);
    }
    return code !== undefined;
  }
}
