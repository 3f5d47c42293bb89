import type { Side } from '../../model/terms.js';

/** Follows one protocol through both byte streams, and tells a Conversation what it finds. */
export interface Reader {
  /** What is kept of `bytes` must be a copy: a view would keep alive all of the read that it came in. */
  data(from: Side, bytes: Buffer): void;
  /** `length` bytes passed here unseen. */
  gap(from: Side, length: number): void;
  /** For a message that only a FIN ends. */
  fin?(from: Side): void;
}
