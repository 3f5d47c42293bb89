import { LF } from '../http1/syntax.js';
import { AT_REST, clientLeft, type Hangup, type Reason } from '../lifecycle/index.js';
import type { Link, Phase } from './link.js';

/** What the client was doing when we decided to close. */
export type ClientState = 'idle' | 'done' | 'sending';

/**
 * A gentle close: flush, send FIN, and discard what still comes until the client closes too. Closing with input
 * unread would send a reset, which can destroy the last response before the client has read it.
 */
export class Lingering implements Phase {
  readonly #link: Link;
  #client: ClientState;
  readonly #onInput: ((chunk: Buffer) => void) | undefined;
  #finSent = false;

  private constructor(link: Link, client: ClientState, onInput: ((chunk: Buffer) => void) | undefined) {
    this.#link = link;
    this.#onInput = onInput;
    this.#client = client;
  }

  /** The trace must have its cause already. `onInput` sees what is discarded. */
  static begin(link: Link, client: ClientState, onInput?: (chunk: Buffer) => void): void {
    const phase = new Lingering(link, client, onInput);
    link.phase = phase;
    link.throttle(false);
    link.output.flush();
    phase.onOutput();
  }

  get idle(): boolean {
    return this.#finSent && this.#client !== 'sending';
  }

  reasonForLoss(hangup: Hangup): Reason {
    return clientLeft(hangup, AT_REST);
  }

  onOutput(): void {
    const link = this.#link;
    if (this.#finSent || link.closed) return;
    if (!link.output.drained) return link.timer.restart(link.host.waits.writeBlocked);
    if (link.host.settings.connectionLinger === 0) return link.cut('unknown');
    this.#finSent = true;
    link.end();
    this.#wait();
  }

  onData(chunk: Buffer): void {
    this.#onInput?.(chunk);
    // Some clients follow a body with a line end.
    if (chunk.length <= 2 && chunk.at(-1) === LF) return;
    if (this.#client === 'idle' && this.#finSent) {
      this.#link.trace.addFacts({ requestCrossed: true });
      return this.#link.cut('unknown');
    }
    this.#client = 'sending';
    if (this.#finSent) this.#wait();
  }

  onFin(): void {
    this.#link.trace.shut('client', 'fin');
  }

  #wait(): void {
    const { timer, host } = this.#link;
    timer.enter(this.#client === 'sending' ? host.waits.lingeringOnSender : host.waits.lingering);
  }
}
