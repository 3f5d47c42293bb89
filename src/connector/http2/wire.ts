import { parseLength } from '../../http1/index.js';
import { FrameReader, type Frame, type FrameListener, type HeaderBlock } from '../../http2/index.js';
import type { Facts } from '../../model/facts.js';
import { errorName } from '../../model/http2.js';
import { otherSide, SIDES, type Side } from '../../model/terms.js';
import { Http2Trace, Windows, type ConnectionTrace, type StreamTrace } from '../../recorder/trace/tracer.js';

/** Why node:http2 resets a stream by itself. */
const OBJECTIONS: Partial<Record<string, Facts>> = {
  ENHANCE_YOUR_CALM: { detail: 'its head or trailers were too large to be read, let alone answered' },
  PROTOCOL_ERROR: { detail: 'the request was malformed, or its body differed from its Content-Length' },
};

/** A request that has been read here, and that node:http2 has yet to announce or refuse. */
interface Early {
  readonly block: HeaderBlock;
  ended: boolean;
  bytes: number;
  /** By sender: what has been granted on the stream, less what has been sent. */
  readonly credit: Record<Side, number>;
}

export interface WireListener {
  /** A stream has been reset before its answer, by the client or over something that the client sent. */
  wasted(): void;
  pinged(): void;
}

/**
 * Reads the frames that pass, and tells the trace. node:http2 says nothing of the streams that it refuses, of who sent
 * a reset, of its own GOAWAYs, or of a shut window.
 */
export class Wire implements FrameListener {
  readonly session: Http2Trace;
  /** The last stream that reached the connector. */
  lastAdmitted = 0;
  /** The last stream that the server's GOAWAYs allow. */
  lastAllowed = Infinity;
  /** One end has broken the connection off, or the client does not speak HTTP/2 after all. */
  broken = false;

  readonly #trace: ConnectionTrace;
  readonly #listener: WireListener;
  readonly #frames: Record<Side, FrameReader>;
  readonly #windows = { client: new Windows('client'), server: new Windows('server') };
  readonly #early = new Map<number, Early>();
  readonly #moved = new Set<StreamTrace>();
  #highest = 0;

  constructor(trace: ConnectionTrace, listener: WireListener) {
    this.#trace = trace;
    this.#listener = listener;
    this.#frames = { client: new FrameReader('client', this, false), server: new FrameReader('server', this, false) };
    this.session = new Http2Trace(trace, 'server', (stream) => {
      this.#windows.client.drop(stream);
      this.#windows.server.drop(stream);
    });
  }

  get insideHead(): boolean {
    return this.#frames.client.insideHead;
  }

  get openStreams(): number {
    return this.session.streams.size + this.#early.size;
  }

  /** The window that all responses share. */
  get sharedWindowShut(): boolean {
    return this.#windows.server.sharedIsShut;
  }

  data(from: Side, bytes: Buffer): void {
    this.#frames[from].data(bytes);
    for (const stream of this.#moved) if (!stream.over) stream.exchange.progress();
    this.#moved.clear();
  }

  /** node:http2 has announced a stream, with all its fields. Undefined if it has been reset or refused since. */
  admit(id: number, rawHeaders: readonly string[]): StreamTrace | undefined {
    const stream = this.#open(id, rawHeaders);
    if (stream) this.lastAdmitted = id;
    return stream;
  }

  /** Records the requests that will never be announced: all, or those past `last`. */
  giveUpAfter(last = 0): void {
    for (const id of this.#early.keys()) if (id > last) this.#open(id);
  }

  isOpen(id: number): boolean {
    return this.session.streams.has(id);
  }

  frame(from: Side, frame: Frame): void {
    const { session } = this;
    const receiver = otherSide(from);
    switch (frame.type) {
      case 'headers':
        if (from === 'server') session.streams.get(frame.stream)?.trailers(frame.block.fields['grpc-status']);
        else if (frame.stream > this.#highest && frame.stream % 2 === 1) return this.#arrive(frame);
        return this.#sent(from, frame.stream, 0, frame.ended);
      case 'body':
        return this.#count(from, frame.stream, frame.bytes);
      case 'data':
        return this.#sent(from, frame.stream, frame.length, frame.ended);
      case 'window':
        return this.#grant(receiver, frame.stream, frame.increment);
      case 'reset':
        return this.#reset(from, frame.stream, frame.code);
      case 'settings': {
        const { initialWindowSize } = frame.limits;
        if (initialWindowSize !== undefined) this.#windows[receiver].resize(initialWindowSize);
        return session.settings(from, frame.limits);
      }
      case 'ping':
        if (frame.ack) return session.pingAnswered(receiver);
        session.ping(from);
        return this.#listener.pinged();
      case 'goaway':
        return this.#goaway(from, frame);
      case 'alien':
        this.broken = true;
        return this.#trace.blame('invalid_request', {
          detail: "the client did not send HTTP/2's preface and settings",
        });
      default:
        // node:http2 judges what breaks the protocol, and its answer is recorded.
        return;
    }
  }

  #arrive({ stream: id, block, ended }: Frame & { type: 'headers' }): void {
    this.#highest = id;
    this.#early.set(id, { block, ended, bytes: 0, credit: { client: 0, server: 0 } });
    if (id > this.lastAllowed) this.#open(id);
  }

  #open(streamId: number, rawHeaders?: readonly string[]): StreamTrace | undefined {
    const early = this.#early.get(streamId);
    if (!early) return undefined;
    this.#early.delete(streamId);
    const { fields } = early.block;
    const stream = this.session.open({
      streamId,
      method: fields[':method'] ?? null,
      target: fields[':path'] ?? fields[':authority'] ?? null,
      ended: early.ended && early.bytes === 0,
      contentLength: parseLength(fields['content-length'] ?? '') || undefined,
      contentType: fields['content-type'],
      grpcTimeout: fields['grpc-timeout'],
      traceparent: fields.traceparent,
      host: fields[':authority'],
      userAgent: fields['user-agent'],
      rawHeaders,
    });
    if (stream.over) return undefined;
    stream.exchange.requestBytes = early.bytes;
    if (early.ended) stream.requestEnd();
    for (const sender of SIDES) {
      this.#windows[sender].track(stream);
      this.#windows[sender].grant(stream, early.credit[sender]);
    }
    return stream;
  }

  #count(from: Side, id: number, bytes: number): void {
    const early = this.#early.get(id);
    if (early) early.bytes += bytes;
    const stream = this.session.streams.get(id);
    if (!stream) return;
    stream.exchange[from === 'client' ? 'requestBytes' : 'responseBytes'] += bytes;
    this.#moved.add(stream);
  }

  #sent(from: Side, id: number, length: number, ended: boolean): void {
    const early = this.#early.get(id);
    const stream = this.session.streams.get(id);
    this.#windows[from].sent(ended ? undefined : stream, length);
    if (early) {
      early.credit[from] -= length;
      early.ended ||= ended;
    } else if (ended && from === 'client') stream?.requestEnd();
    else if (ended) stream?.responseEnd();
  }

  #grant(sender: Side, id: number, increment: number): void {
    const early = this.#early.get(id);
    const stream = this.session.streams.get(id);
    if (id === 0) this.#windows[sender].grantShared(increment);
    else if (early) early.credit[sender] += increment;
    else if (stream) this.#windows[sender].grant(stream, increment);
  }

  /** The connector's own resets are told before they pass, so any that is news here is the client's or node:http2's. */
  #reset(by: Side, id: number, code: number): void {
    const stream = this.session.streams.get(id) ?? this.#open(id);
    if (!stream) return;
    const name = errorName(code);
    if (!stream.responseEnded && (by === 'client' || name !== 'REFUSED_STREAM')) this.#listener.wasted();
    stream.reset(by, code, by === 'server' ? OBJECTIONS[name] : undefined);
  }

  #goaway(by: Side, { code, lastStream, debug }: Frame & { type: 'goaway' }): void {
    this.broken ||= code !== 0;
    this.session.goaway(by, code, lastStream, debug);
    if (by === 'client') return;
    this.lastAllowed = Math.min(this.lastAllowed, lastStream);
    this.giveUpAfter(lastStream);
  }
}
