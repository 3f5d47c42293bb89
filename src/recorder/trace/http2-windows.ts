import type { Side } from '../../model/terms.js';
import type { StreamTrace } from './stream-trace.js';

const DEFAULT_WINDOW = 65_535;

/** How much one side of an HTTP/2 connection may still send. It tells each stream when its window shuts or opens. */
export class Windows {
  readonly #sender: Side;
  /** These are undefined once a frame has been missed: a window that is only guessed would blame a reader wrongly. */
  #shared: number | undefined = DEFAULT_WINDOW;
  #initial: number | undefined = DEFAULT_WINDOW;
  /** What each stream has been granted, less what it has sent. Its window is that and the initial size. */
  readonly #credit = new Map<StreamTrace, number>();
  /** Those that have had something to send since the shared window last opened. It holds up no others. */
  readonly #sending = new Set<StreamTrace>();

  constructor(sender: Side) {
    this.#sender = sender;
  }

  /** For a stream that has been seen from its start. */
  track(stream: StreamTrace): void {
    this.#credit.set(stream, 0);
  }

  drop(stream: StreamTrace): void {
    this.#credit.delete(stream);
    this.#sending.delete(stream);
  }

  /** The receiver's SETTINGS_INITIAL_WINDOW_SIZE, which also moves the window of every open stream. */
  resize(initial: number): void {
    if (initial === this.#initial) return;
    this.#initial = initial;
    for (const stream of this.#credit.keys()) this.#tell(stream);
  }

  /** A DATA frame, or with no length a head that has a body to follow. A frame of a closed stream counts too. */
  sent(stream: StreamTrace | undefined, length: number): void {
    const wasShut = this.sharedIsShut;
    if (this.#shared !== undefined) this.#shared -= length;
    if (stream) {
      this.#sending.add(stream);
      this.grant(stream, -length);
    }
    if (!wasShut && this.sharedIsShut) for (const each of this.#sending) this.#tell(each);
  }

  grant(stream: StreamTrace, increment: number): void {
    const credit = this.#credit.get(stream);
    if (credit !== undefined) this.#credit.set(stream, credit + increment);
    this.#tell(stream);
  }

  grantShared(increment: number): void {
    const wasShut = this.sharedIsShut;
    if (this.#shared !== undefined) this.#shared += increment;
    if (!wasShut || this.sharedIsShut) return;
    for (const stream of this.#sending) this.#tell(stream);
    this.#sending.clear();
  }

  /** `settings`: the receiver's SETTINGS may be among what was missed. */
  forget(settings: boolean): void {
    this.#shared = undefined;
    if (settings) this.#initial = undefined;
    this.#credit.clear();
    this.#sending.clear();
  }

  get sharedIsShut(): boolean {
    return this.#shared !== undefined && this.#shared <= 0;
  }

  #tell(stream: StreamTrace): void {
    const credit = this.#credit.get(stream);
    if (credit !== undefined && this.#initial !== undefined && this.#initial + credit <= 0)
      stream.windowShut(this.#sender);
    else if (this.sharedIsShut && this.#sending.has(stream)) stream.windowShut(this.#sender, 'connection');
    else stream.windowOpened(this.#sender);
  }
}
