import type { Goaway, StreamReset } from './http2.js';
import type { Decryption } from './decryption.js';
import type { Exit } from './exit.js';
import type { Stall } from './stall.js';
import type { SetBy } from './set-by.js';
import type { Spoken } from './spoken.js';
import type { Side } from './terms.js';

/**
 * What a source knows about a close or an event, beyond what the events already show. All are optional, and a sentence
 * says less where one is missing. None may hold a body, a header's value or a credential.
 */
export interface Facts {
  /** The setting that decided, as the user's stack spells it: `keepAliveTimeout`, `server.requestTimeout`. */
  setting?: string;
  /** That setting's value, in its own unit: milliseconds, bytes or a count. */
  limit?: number;
  /** Where that value came from. */
  setBy?: SetBy;
  /** A socket's timer fired during this request, which closes nothing by itself. `heard`: the program had a listener. */
  timerFired?: { setting: string; limit: number; setBy?: SetBy; at: number; heard: boolean };
  /** The response status that the cause is about. */
  status?: number;
  /** A system, TLS or parser error code, such as `ECONNREFUSED`. */
  code?: string;
  /** The code that the program was given, where that hid this one. */
  reportedAs?: string;
  /** A short lower-case phrase for the end of a sentence: "the request has no Host header". */
  detail?: string;
  /** The name of the header at fault. */
  header?: string;
  /** The application's `file:line` that acted. */
  callSite?: string;
  /** Request body bytes that the server never read. */
  unreadBytes?: number;
  /** A request was sent on an idle connection that the server had closed or forgotten, and was never answered. */
  requestCrossed?: boolean;
  /** A body was longer or shorter than its Content-Length. `side` sent it. */
  mismatch?: { side: Side; declared: number; actual: number };
  /** For `stall`; and for a close, the stall at whose end it came, or in which its process died. */
  stall?: Stall;
  /** For `process_exited`: how. */
  exit?: Exit;
  /** For `upgrade`: the new protocol. */
  protocol?: string;
  /** For `continue`: false when the client sent its body without having had a 100. */
  sent?: boolean;
  /** For `continue`, `connect` and `tls`: how long it took, or how long the client waited in vain. */
  tookMs?: number;
  /** For `gap`: bytes that a capture lacks. */
  missingBytes?: number;
  /** For `retry`: the connection on which the first attempt failed. */
  connection?: string;
  /** The RST_STREAM that ended a stream. */
  reset?: StreamReset;
  /** The GOAWAY that refused a stream, or that went before a close. */
  goaway?: Goaway;
  /** How long a client held a stream back before the server's limit allowed it. */
  slotMs?: number;
  /** Streams whose response had not ended when their connection did. */
  openStreams?: number;
  /** For `ping` and `settings`: who sent it. For `flowStall`: who was not reading. */
  by?: Side;
  /** A gRPC call's status, unless that is OK. */
  grpcStatus?: number;
  /** The headers that an observer could not know, as HTTP/2 names them, with a space between two. */
  unknownHeaders?: string;
  /** The capture has only the response, so the request's times begin with that. */
  requestUnseen?: boolean;
  /** The capture began inside this connection, so its start and its request count are lower bounds. */
  joinedLate?: boolean;
  /** For an observer: the idle time that the server's Keep-Alive header promised, where that is too short to be of use. */
  hintedMs?: number;
  /** What a client that left before its answer probably did, going by the others that left. Never stored. */
  gaveUp?: 'timeout' | 'half_close';
  /** The client is a browser with no proxy in between, by its first request's headers. */
  browser?: boolean;
  /** What each end spoke, where that was not the same protocol. */
  clientSpoke?: Spoken;
  serverSpoke?: Spoken;
}

export interface TlsInfo {
  version?: string;
  cipher?: string;
  sni?: string;
  alpn?: string;
  resumed?: boolean;
  handshakeMs?: number;
  /** For a capture that came with keys: how far they decrypted it. */
  decryption?: Decryption;
  /** Who sent the first close_notify, where an observer could read it. */
  closeNotify?: Side;
  clientCertificate?: { subject: string; issuer: string; authorized: boolean };
}

/** A listener's or a pool's options, by the names that its stack gives them. Never a secret. */
export type Settings = Record<string, string | number | boolean | null | readonly number[]>;
