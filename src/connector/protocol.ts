// The seam between the lifecycle, which HTTP and AJP share, and the bytes, which they do not.
import type { BodyDecoder, Cursor, ParseError } from '../http1/index.js';
import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import type { Link, Phase } from './link.js';
import type { ProtocolName } from './options.js';
import type { IncomingHead, Request } from './node-http/request.js';
import type { Chunk } from './node-http/response.js';
import type { OutgoingHead } from './node-http/response-headers.js';

export interface Protocol {
  readonly name: ProtocolName;
  /** As the trace shows it: `http/1.1`. */
  readonly label: string;
  /** Where `listen` binds when it is given no host. Without one, on every address. */
  readonly defaultHost?: string;
  /** The phase that serves a connection's requests. */
  begin(link: Link): Phase;
}

/** A request whose head has been read. */
export interface Arrival {
  readonly head: IncomingHead;
  /** Undefined without a body. Its `owed` starts as the Content-Length, if there is one. */
  readonly body: BodyDecoder | undefined;
  /** What the head alone says against keeping the connection. */
  readonly refusal: CloseCause | undefined;
  readonly refusalFacts?: Facts;
  readonly expectsContinue: boolean;
  /** The server's event for it. After `upgrade` and `connect`, the socket is the application's. */
  readonly event: 'request' | 'checkContinue' | 'checkExpectation' | 'upgrade' | 'connect';
}

/** One connection's bytes. What it writes it adds to the link's `output`, which the lifecycle flushes. */
export interface Codec {
  /** Whether a part of a head has come. */
  readonly headStarted: boolean;
  /** As much as is known of a head that was refused, or that never ended. */
  readonly partialHead: IncomingHead | undefined;
  /** Whether a body of unknown length can end without a close. Asked about the latest request. */
  readonly canStream: boolean;
  /** Streaming takes a Transfer-Encoding header, which a handler may refuse. */
  readonly streamsInChunks?: boolean;
  /** The client has been heard from outside any request, so the wait for its first byte is over. */
  readonly pinged?: boolean;
  /** Undefined once `input` is used up. An error is answered with its status, and closes the connection. */
  readHead(input: Cursor): Arrival | ParseError | undefined;
  /** The handler is about to see `req`. */
  prepare?(req: Request): void;
  /** More of the body is awaited, for the handler or to be discarded. May be called again before any has come. */
  askForBody?(): void;
  /** False if the client cannot be sent one. */
  writeInterim(status: number, fields: readonly string[]): boolean;
  /** A throw before anything is added fails the exchange with a 500. */
  writeHead(head: OutgoingHead, hasBody: boolean, keepAlive: boolean): void;
  /** `length` is in bytes, and above 0. */
  writeBody(chunk: Chunk, encoding: BufferEncoding | undefined, length: number): void;
  /** The response pauses here, so the client should get what has been written. */
  writeFlush?(): void;
  writeEnd(trailers: readonly string[], keepAlive: boolean): void;
  /** The request is over too, and the keep-alive decision is final. */
  onDecision?(keepAlive: boolean): void;
}
