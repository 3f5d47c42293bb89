import type { Endpoint, Side } from '../../model/terms.js';

/** What another source knows of the connections that were open as a live capture began. */
export interface AlreadyOpen {
  /** For a packet of one of them: its sender's side, and the side that had sent its FIN before `time`, if one had. */
  find(from: Endpoint, to: Endpoint, time: number): { from: Side; finished: Side | undefined } | undefined;
  /** The capture has begun a record of its own between these ends. */
  recorded(client: Endpoint, server: Endpoint): void;
}
