// Follows one socket from its dialling to its connection: the name lookup, and each address that is tried.
import type { Socket } from 'node:net';
import type { SetBy } from '../model/set-by.js';
import type { Attempt, Transport } from '../model/transport.js';
import { performance } from '../runtime/clock.js';

/** A name can have hundreds of addresses. */
const MAX_ATTEMPTS = 16;

export interface DialOptions {
  /** The name to look up. Missing for an address or a path. */
  host?: string;
  ownLookup?: boolean;
  /** How long Node gives each address but the last. */
  attemptTimeout?: { limit: number; setBy?: SetBy };
}

export class Dial {
  since = performance.now();
  /** No address is known, so no SYN has gone. It stays so after a lookup that fails. */
  resolving: boolean;

  readonly #options: DialOptions;
  readonly #failed: Attempt[] = [];
  #onStep: ((known: Transport) => void) | undefined;
  #lookupMs: number | undefined;
  #address: string | undefined;
  #attemptSince = this.since;

  /** Make it before the socket can have emitted anything: a lookup function may answer at once. */
  constructor(socket: Socket, options: DialOptions) {
    this.#options = options;
    this.resolving = options.host !== undefined;
    if (!this.resolving) return;
    const listeners = Object.entries({
      lookup: (error: unknown) => this.#lookedUp(error),
      connectionAttempt: (address: string) => ([this.#address, this.#attemptSince] = [address, performance.now()]),
      connectionAttemptFailed: (...[, , , error]: unknown[]) => this.#fail({ code: (error as { code?: string }).code }),
      connectionAttemptTimeout: () => this.#fail({ code: 'ETIMEDOUT', ...options.attemptTimeout }),
    });
    for (const [event, listener] of listeners) socket.prependListener(event, listener);
    socket.prependOnceListener('connect', () => listeners.forEach(([event, listener]) => socket.off(event, listener)));
  }

  get named(): boolean {
    return this.#options.host !== undefined;
  }

  /**
   * `onStep` is called when the lookup has ended, and when an address has failed. Times count from `since`, when the
   * connection's record was opened.
   */
  follow(onStep: (known: Transport) => void, since = performance.now()): void {
    this.#onStep = onStep;
    if (this.#lookupMs === undefined) this.since = this.#attemptSince = since;
  }

  /** When the lookup ended, or while it lasts, when it began. */
  get stepSince(): number {
    return this.since + (this.resolving ? 0 : (this.#lookupMs ?? 0));
  }

  /** The steps that are over. */
  soFar(): Transport {
    const { host, ownLookup } = this.#options;
    if (host === undefined) return {};
    const attempts = this.#failed.length > 0 ? [...this.#failed] : undefined;
    return { host, lookupMs: this.#lookupMs, ownLookup: ownLookup || undefined, attempts };
  }

  connected(): Transport & { connectMs: number } {
    return { ...this.soFar(), connectMs: performance.now() - this.#attemptSince };
  }

  /** With the step that was under way when the client gave up. */
  givenUp(): Transport {
    const [known, now, address] = [this.soFar(), performance.now(), this.#address];
    if (this.resolving) return { ...known, lookupMs: known.lookupMs ?? now - this.since };
    if (address === undefined) return known;
    return { ...known, attempts: [...this.#failed, { address, tookMs: now - this.#attemptSince }] };
  }

  /** Node emits 'lookup' once for each address, and only the first counts. */
  #lookedUp(error: unknown): void {
    if (this.#lookupMs !== undefined) return;
    this.#attemptSince = performance.now();
    this.#lookupMs = this.#attemptSince - this.since;
    this.resolving = !!error;
    this.#onStep?.(this.soFar());
  }

  #fail(result: Omit<Attempt, 'address' | 'tookMs'>): void {
    const address = this.#address;
    this.#address = undefined;
    if (address === undefined || this.#failed.length === MAX_ATTEMPTS) return;
    this.#failed.push({ address, tookMs: performance.now() - this.#attemptSince, ...result });
    this.#onStep?.(this.soFar());
  }
}
