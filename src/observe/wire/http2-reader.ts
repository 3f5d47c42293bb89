import { FrameReader, type FieldName, type Frame, type FrameListener, type HeaderBlock } from '../../http2/index.js';
import { MAX_OPEN_STREAMS } from '../../model/http2.js';
import { otherSide, type Side } from '../../model/terms.js';
import {
  Http2Trace,
  Windows,
  type ConnectionTrace,
  type ExchangeTrace,
  type StreamTrace,
} from '../../recorder/trace/tracer.js';
import { BLOCKED_BY, WAIT_IN } from './phase.js';
import type { Reader } from './reader.js';

const MAX_FAULT_EVENTS = 4;
const UNSEEN: HeaderBlock = { fields: {}, whole: false };

const ALIEN = {
  client: ['invalid_request', "the client's first bytes were not HTTP/2's preface and settings"],
  server: ['invalid_response', 'the client began in HTTP/2, which the server does not speak on this port'],
} as const;

const numberIn = (text: string | undefined, pattern: RegExp): number | undefined =>
  text !== undefined && pattern.test(text) ? Number(text) : undefined;
const lengthIn = ({ fields }: HeaderBlock): number | undefined => numberIn(fields['content-length'], /^\d{1,15}$/);
const unknownIn = ({ fields, whole }: HeaderBlock, ...names: FieldName[]): FieldName[] =>
  whole ? [] : names.filter((name) => fields[name] === undefined);

/** Follows both directions of HTTP/2, and tells an Http2Trace what passes. */
export class Http2Reader implements Reader, FrameListener {
  readonly session: Http2Trace;

  readonly #trace: ConnectionTrace;
  readonly #frames: Record<Side, FrameReader>;
  /** By sender. */
  readonly #windows = { client: new Windows('client'), server: new Windows('server') };
  readonly #sawSettings = { client: false, server: false };
  /** The highest stream that each side is known to have begun. */
  readonly #highest = { client: 0, server: 0 };
  /** The requests between these ids may have begun unseen. `found` are those that have shown themselves since. */
  #blind: { after: number; before: number; found: Set<number> } | undefined;
  /** Nothing has been seen since frames were last missed. */
  #justMissed = false;
  /** Streams whose byte counts the recorder lacks. */
  readonly #moved = new Set<StreamTrace>();
  /** By sender: the stream whose data passed last, which is the one that a full socket holds up. */
  readonly #lastSent: Partial<Record<Side, StreamTrace>> = {};
  #heldUp: StreamTrace | undefined;
  #faults = 0;

  /** `midstream`: the sides whose next bytes need not be their first. */
  constructor(trace: ConnectionTrace, midstream: readonly Side[] = []) {
    this.#trace = trace;
    this.session = new Http2Trace(trace, 'observer', (stream) => this.#drop(stream));
    const reader = (side: Side): FrameReader => new FrameReader(side, this, midstream.includes(side));
    this.#frames = { client: reader('client'), server: reader('server') };
    for (const side of midstream) this.#missed(side);
  }

  /** The request that asked for the h2c upgrade is answered on stream 1. */
  upgraded(exchange: ExchangeTrace, method: string | null): void {
    this.#highest.client = 1;
    this.#windows.server.track(this.session.upgraded(exchange, method));
  }

  data(from: Side, bytes: Buffer): void {
    this.#frames[from].data(bytes);
  }

  gap(from: Side, length: number): void {
    this.#frames[from].gap(length);
  }

  /** `side` has stopped reading its socket, or begun again. */
  blocked(side: Side, blocked: boolean): void {
    this.#heldUp?.wait(undefined);
    this.#heldUp = blocked ? this.#lastSent[otherSide(side)] : undefined;
    this.#heldUp?.wait(BLOCKED_BY[side]);
  }

  /** Tells the recorder the byte counts. */
  show(): void {
    for (const stream of this.#moved) stream.exchange.progress();
    if (this.#moved.size === 0) this.#trace.progress();
    this.#moved.clear();
  }

  isOpen(stream: number): boolean {
    return this.session.streams.has(stream);
  }

  frame(from: Side, frame: Frame): void {
    const { session } = this;
    if (frame.type === 'missed') return this.#missed(from);
    this.#justMissed = false;
    switch (frame.type) {
      case 'body':
        return this.#body(from, this.#bodyStream(from, frame.stream), frame.bytes);
      case 'data':
        return this.#sent(from, this.#bodyStream(from, frame.stream), frame.length, frame.ended);
      case 'headers':
        return from === 'client' ? this.#request(frame) : this.#response(frame);
      case 'push':
        if (from === 'client' || frame.stream % 2 === 1 || frame.stream <= this.#highest.server) return;
        this.#highest.server = frame.stream;
        return this.#track(this.#open(frame.stream, frame.block, true));
      case 'reset':
        // A reset with NO_ERROR may follow a whole response, so it does not show that an unknown stream was open.
        return (frame.code === 0 ? session.streams.get(frame.stream) : this.#find(frame.stream))?.reset(
          from,
          frame.code,
        );
      case 'settings':
        this.#sawSettings[from] = true;
        if (frame.limits.initialWindowSize !== undefined)
          this.#windows[otherSide(from)].resize(frame.limits.initialWindowSize);
        return session.settings(from, frame.limits);
      case 'ping':
        return frame.ack ? session.pingAnswered(otherSide(from)) : session.ping(from);
      case 'goaway':
        return session.goaway(from, frame.code, frame.lastStream, frame.debug);
      case 'window': {
        const windows = this.#windows[otherSide(from)];
        const stream = session.streams.get(frame.stream);
        if (frame.stream === 0) windows.grantShared(frame.increment);
        else if (stream) windows.grant(stream, frame.increment);
        return;
      }
      case 'fault':
        if (this.#faults++ < MAX_FAULT_EVENTS)
          this.#trace.event('error', { detail: `the ${from} sent ${frame.detail}` });
        return;
      case 'alien': {
        const [cause, detail] = ALIEN[from];
        return this.#trace.blame(cause, { detail });
      }
    }
  }

  #request({ stream: id, block, ended }: Frame & { type: 'headers' }): void {
    let stream = this.session.streams.get(id);
    if (!stream && id % 2 === 1 && id > this.#highest.client && !this.#blind?.found.has(id)) {
      const isTrailers = this.#isBlindTo(id) && block.whole && block.fields[':method'] === undefined;
      if (isTrailers) stream = this.#find(id);
      else {
        this.#highest.client = id;
        if (this.#blind) this.#blind.before = Math.min(this.#blind.before, id);
        this.#track((stream = this.#open(id, block, ended)));
      }
    }
    this.#sent('client', stream, 0, ended);
  }

  #response({ stream: id, block, ended }: Frame & { type: 'headers' }): void {
    const stream = this.#find(id);
    if (!stream) return;
    stream.regainSight();
    const status = numberIn(block.fields[':status'], /^[1-9]\d\d$/);
    if (!stream.responseBegun) {
      // Without a status these are trailers, or a head that refers to entries which were missed.
      if (status === undefined) stream.cannotKnow([':status']);
      stream.respond(status, lengthIn(block));
    }
    if (ended && (stream.grpc || stream.unknown.includes('content-type')))
      stream.cannotKnow(unknownIn(block, 'grpc-status'));
    stream.trailers(block.fields['grpc-status']);
    this.#sent('server', stream, 0, ended);
  }

  #bodyStream(from: Side, id: number): StreamTrace | undefined {
    const stream = this.#find(id);
    if (!stream || from === 'client') return stream;
    stream.regainSight();
    if (!stream.responseBegun) {
      stream.cannotKnow([':status']);
      stream.respond(undefined);
    }
    return stream;
  }

  #body(from: Side, stream: StreamTrace | undefined, bytes: number): void {
    if (!stream) return;
    stream.exchange[from === 'client' ? 'requestBytes' : 'responseBytes'] += bytes;
    this.#moved.add((this.#lastSent[from] = stream));
  }

  #sent(from: Side, stream: StreamTrace | undefined, length: number, ended: boolean): void {
    this.#windows[from].sent(ended ? undefined : stream, length);
    if (!ended || !stream) return;
    if (from === 'client') return stream.requestEnd();
    stream.checkLength();
    stream.responseEnd();
  }

  #open(streamId: number, block: HeaderBlock, ended: boolean): StreamTrace {
    const { session } = this;
    const { fields } = block;
    if (session.streams.size === MAX_OPEN_STREAMS) session.streams.values().next().value!.abandon();
    const method = fields[':method'] ?? null;
    const stream = session.open({
      streamId,
      method,
      target: fields[':path'] ?? (method === 'CONNECT' ? fields[':authority'] : undefined) ?? null,
      ended,
      contentLength: lengthIn(block),
      contentType: fields['content-type'],
      grpcTimeout: fields['grpc-timeout'],
      traceparent: fields.traceparent,
      host: fields[':authority'],
      userAgent: fields['user-agent'],
    });
    // The content type matters only for telling a gRPC call, which is always a POST.
    const mayBeCall = method === null || method === 'POST';
    stream.cannotKnow(unknownIn(block, ':method', ':path', ...(mayBeCall ? (['content-type'] as const) : [])));
    return stream;
  }

  #track(stream: StreamTrace): void {
    if (stream.over) return;
    this.#windows.client.track(stream);
    this.#windows.server.track(stream);
  }

  #drop(stream: StreamTrace): void {
    if (this.#frames.client.following && this.#frames.server.following) this.session.idle = WAIT_IN.idle;
    this.#moved.delete(stream);
    this.#windows.client.drop(stream);
    this.#windows.server.drop(stream);
  }

  #isBlindTo(id: number): boolean {
    const blind = this.#blind;
    return !!blind && id % 2 === 1 && id > blind.after && id < blind.before && !blind.found.has(id);
  }

  /** A frame of a stream whose request was not seen shows that there was one. */
  #find(id: number): StreamTrace | undefined {
    const known = this.session.streams.get(id);
    if (known || !this.#isBlindTo(id)) return known;
    if (this.#blind!.found.add(id).size === MAX_OPEN_STREAMS) this.#endBlindness();
    const stream = this.#open(id, UNSEEN, false);
    stream.loseSight();
    return stream.over ? undefined : stream;
  }

  #endBlindness(): void {
    for (const id of this.#blind?.found ?? []) this.#highest.client = Math.max(this.#highest.client, id);
    this.#blind = undefined;
  }

  #missed(from: Side): void {
    if (from === 'client' && this.#blind?.before !== Infinity) {
      this.#endBlindness();
      this.#blind = { after: this.#highest.client, before: Infinity, found: new Set() };
    }
    this.#windows[from].forget(false);
    this.#windows[otherSide(from)].forget(!this.#sawSettings[from]);
    if (this.#justMissed) return;
    this.#justMissed = true;
    this.session.idle = WAIT_IN.lost;
    this.session.loseSight();
  }
}
