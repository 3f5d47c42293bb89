// Connections that have left HTTP/1.
import type { ObservedSocket } from './observed-socket.js';

export class Tunnel {
  constructor(
    observed: ObservedSocket,
    readonly protocol: string,
  ) {
    observed.trace.update({ protocol });
  }
}

/** What a socket writes at once: one chunk, or several that were corked. */
export const chunksOf = (data: unknown): unknown[] =>
  Array.isArray(data) ? data.map((write: { chunk: unknown }) => write.chunk) : [data];
