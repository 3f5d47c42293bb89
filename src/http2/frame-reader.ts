import { MAX_DEBUG_BYTES, type Http2Limits } from '../model/http2.js';
import type { Side } from '../model/terms.js';
import {
  beginsFrames,
  beginsPreface,
  faultOf,
  Flag,
  HEAD_BYTES,
  isLikely,
  leadBytes,
  PREFACE,
  readHead,
  readId,
  Type,
  type FrameHead,
} from './frame-head.js';
import { HpackDecoder, type HeaderBlock } from './hpack.js';
import { Pile } from './pile.js';

/** Beyond what servers accept. Of a larger block, only the headers in this much are known. */
export const MAX_BLOCK_BYTES = 256 * 1024;

export type Frame =
  /** Some of a DATA frame's body, as it passes. Its `data` follows when the frame is whole. */
  | { type: 'body'; stream: number; bytes: number }
  /** `length` is what it takes of the flow-control windows, padding included. */
  | { type: 'data'; stream: number; length: number; ended: boolean }
  | { type: 'headers'; stream: number; block: HeaderBlock; ended: boolean }
  /** `stream` is the one that is promised. */
  | { type: 'push'; stream: number; block: HeaderBlock }
  | { type: 'reset'; stream: number; code: number }
  | { type: 'settings'; limits: Http2Limits }
  | { type: 'ping'; ack: boolean }
  /** `debug` is lent, and is longer than MAX_DEBUG_BYTES only to show that there was more. */
  | { type: 'goaway'; lastStream: number; code: number; debug: Buffer }
  | { type: 'window'; stream: number; increment: number }
  /** The sender broke the protocol. Reading goes on. */
  | { type: 'fault'; detail: string }
  /** The sender did not begin as HTTP/2 must. Nothing more is read. */
  | { type: 'alien' }
  /** Frames have passed unseen. */
  | { type: 'missed' };

export interface FrameListener {
  frame(from: Side, frame: Frame): void;
  /** Helps to find a frame's start again. */
  isOpen(stream: number): boolean;
}

type State =
  | { kind: 'preface'; matched: number }
  | { kind: 'head' }
  /** `padding` is known once the first byte has come. */
  | { kind: 'payload'; head: FrameHead; seen: number; padding: number }
  | { kind: 'lost' }
  | { kind: 'alien' };

const HEAD: State = { kind: 'head' };
const LOST: State = { kind: 'lost' };

const LIMIT_IDS: Partial<Record<number, keyof Http2Limits>> = {
  3: 'maxConcurrentStreams',
  4: 'initialWindowSize',
  6: 'maxHeaderListSize',
};

/** How much of a payload is worth keeping. */
function keptBytes({ type }: FrameHead): number {
  if (type === Type.goaway) return 8 + MAX_DEBUG_BYTES + 1;
  return type === Type.data || type > Type.continuation ? 0 : MAX_BLOCK_BYTES;
}

/** One direction of an HTTP/2 connection, from plain bytes to frames. It keeps no reference to the bytes, and no body. */
export class FrameReader {
  readonly #from: Side;
  readonly #listener: FrameListener;
  readonly #hpack = new HpackDecoder();
  #state: State;
  /** The frame's head, or else its payload, where that came in pieces. */
  readonly #pieces = new Pile();
  /** The frame that began a header block, while that waits for CONTINUATION. */
  #opening: { head: FrameHead; promised: number | undefined } | undefined;
  readonly #block = new Pile();
  #expectsSettings: boolean;
  /** False once the start of a frame has had to be guessed. A frame that looks wrong is then our mistake. */
  #sure: boolean;

  /** `midstream`: the next bytes need not begin a frame. */
  constructor(from: Side, listener: FrameListener, midstream: boolean) {
    this.#from = from;
    this.#listener = listener;
    this.#state = midstream ? LOST : from === 'client' ? { kind: 'preface', matched: 0 } : HEAD;
    this.#sure = this.#expectsSettings = !midstream;
    if (midstream) this.#hpack.forget();
  }

  /** Whether it knows where the next frame begins. */
  get following(): boolean {
    return this.#state.kind !== 'lost' && this.#state.kind !== 'alien';
  }

  /** A header block has begun and not ended. No other frame may come until it has. */
  get insideHead(): boolean {
    const state = this.#state;
    return this.#opening !== undefined || (state.kind === 'payload' && state.head.type === Type.headers);
  }

  data(bytes: Buffer): void {
    if (this.#state === LOST) this.#pickUp(bytes);
    for (let at = 0; at < bytes.length;) {
      const state = this.#state;
      if (state.kind === 'head') at = this.#readHead(bytes, at);
      else if (state.kind === 'payload') at = this.#readPayload(state, bytes, at);
      else if (state.kind === 'preface') at = this.#readPreface(state, bytes, at);
      else return state === LOST ? this.#emit({ type: 'missed' }) : undefined;
    }
  }

  /** `length` bytes passed here unseen. Within one frame's payload, that costs no other frame. */
  gap(length: number): void {
    const state = this.#state;
    if (state.kind === 'alien') return;
    if (state.kind === 'payload') {
      const inside = Math.min(length, state.head.length - state.seen);
      this.#pieces.skip();
      this.#advance(state, inside);
      length -= inside;
    }
    if (length > 0) this.#lose();
  }

  #emit(frame: Frame): void {
    this.#listener.frame(this.#from, frame);
  }

  #pickUp(bytes: Buffer): void {
    if (this.#from === 'client' && beginsPreface(bytes)) this.#state = { kind: 'preface', matched: 0 };
    else if (beginsFrames(bytes, (stream) => this.#listener.isOpen(stream))) this.#state = HEAD;
  }

  #lose(): void {
    this.#pieces.take();
    this.#dropBlock();
    this.#hpack.forget();
    this.#sure = this.#expectsSettings = false;
    this.#state = LOST;
    this.#emit({ type: 'missed' });
  }

  #alien(): void {
    this.#state = { kind: 'alien' };
    this.#emit({ type: 'alien' });
  }

  #readPreface(state: State & { kind: 'preface' }, bytes: Buffer, at: number): number {
    const piece = bytes.subarray(at, at + PREFACE.length - state.matched);
    if (!piece.equals(PREFACE.subarray(state.matched, (state.matched += piece.length)))) this.#alien();
    else if (state.matched === PREFACE.length) this.#state = HEAD;
    return at + piece.length;
  }

  #readHead(bytes: Buffer, at: number): number {
    const pieces = this.#pieces;
    const end = at + HEAD_BYTES - pieces.length;
    if (pieces.length === 0 && end <= bytes.length) this.#begin(readHead(bytes, at));
    else {
      pieces.add(bytes.subarray(at, end), HEAD_BYTES);
      if (pieces.length === HEAD_BYTES) this.#begin(readHead(pieces.take(), 0));
    }
    return end;
  }

  #begin(head: FrameHead): void {
    if (this.#expectsSettings && head.type !== Type.settings && head.type !== Type.goaway) return this.#alien();
    this.#expectsSettings = false;
    // Extensions number their frames from the first free type, and keep them small.
    const isExtension = head.type > Type.continuation && head.type <= 0x10 && head.length <= 1024;
    if (!this.#sure && !isLikely(head) && !isExtension) return this.#lose();
    if (this.#opening && (head.type !== Type.continuation || head.stream !== this.#opening.head.stream)) {
      this.#emit({ type: 'fault', detail: 'a header block that another frame interrupts' });
      this.#dropBlock();
    }
    this.#state = { kind: 'payload', head, seen: 0, padding: 0 };
    if (head.length === 0) this.#advance(this.#state, 0);
  }

  #readPayload(state: State & { kind: 'payload' }, bytes: Buffer, at: number): number {
    const { head, seen } = state;
    const piece = bytes.subarray(at, at + head.length - seen);
    if (seen === 0 && head.flags & Flag.padded && leadBytes(head) > 0) state.padding = piece[0]!;
    if (piece.length === head.length) this.#advance(state, piece.length, piece.subarray(0, keptBytes(head)));
    else {
      this.#pieces.add(piece, keptBytes(head));
      this.#advance(state, piece.length);
    }
    return at + piece.length;
  }

  /** `payload` is given where it came in one piece. */
  #advance(state: State & { kind: 'payload' }, count: number, payload?: Buffer): void {
    const { head, seen, padding } = state;
    state.seen += count;
    if (head.type === Type.data && head.stream > 0) {
      const bytes = Math.min(state.seen, head.length - padding) - Math.max(seen, leadBytes(head));
      if (bytes > 0) this.#emit({ type: 'body', stream: head.stream, bytes });
    }
    if (state.seen < head.length) return;
    this.#state = HEAD;
    const fault = faultOf(head) ?? (padding > head.length - leadBytes(head) ? 'more padding than frame' : undefined);
    const kept = payload ?? this.#pieces.take();
    if (!fault) return this.#end(head, kept, padding);
    if (head.type === Type.headers || head.type === Type.push) this.#hpack.forget();
    this.#emit({ type: 'fault', detail: fault });
  }

  /** `payload` may be only the start of it. */
  #end(head: FrameHead, payload: Buffer, padding: number): void {
    const { type, flags, stream, length } = head;
    switch (type) {
      case Type.data:
        return this.#emit({ type: 'data', stream, length, ended: (flags & Flag.endStream) !== 0 });
      case Type.headers:
      case Type.push:
      case Type.continuation:
        return this.#fragment(head, payload, padding);
      case Type.ping:
        return this.#emit({ type: 'ping', ack: (flags & Flag.ack) !== 0 });
      case Type.reset:
      case Type.window:
      case Type.settings:
      case Type.goaway:
        if (payload.length < (type === Type.goaway ? 8 : length)) return this.#emit({ type: 'missed' });
        return length === 0 ? undefined : this.#emit(controlFrame(head, payload));
    }
  }

  #fragment(head: FrameHead, payload: Buffer, padding: number): void {
    const [start, end] = [leadBytes(head), head.length - padding];
    const fragment = payload.subarray(start, end);
    const isLast = (head.flags & Flag.endHeaders) !== 0;
    if (head.type !== Type.continuation) {
      const promised = head.type === Type.push && payload.length >= start ? readId(payload, start - 4) : undefined;
      this.#opening = { head, promised };
      if (isLast) return this.#endBlock(fragment, payload.length < end);
    } else if (!this.#opening) {
      this.#hpack.forget();
      return this.#sure
        ? this.#emit({ type: 'fault', detail: 'a CONTINUATION frame that continues nothing' })
        : undefined;
    }
    const block = this.#block;
    block.add(fragment, MAX_BLOCK_BYTES);
    if (payload.length < end) block.skip();
    const { cut } = block;
    if (isLast) this.#endBlock(block.take(), cut);
  }

  #dropBlock(): void {
    if (this.#opening) this.#endBlock(this.#block.take(), true);
  }

  #endBlock(bytes: Buffer, cut: boolean): void {
    const { head, promised } = this.#opening!;
    this.#opening = undefined;
    const block = this.#hpack.decode(bytes, cut);
    const ended = (head.flags & Flag.endStream) !== 0;
    if (head.type === Type.headers) this.#emit({ type: 'headers', stream: head.stream, block, ended });
    else this.#emit(promised === undefined ? { type: 'missed' } : { type: 'push', stream: promised, block });
  }
}

function controlFrame({ type, stream }: FrameHead, payload: Buffer): Frame {
  if (type === Type.reset) return { type: 'reset', stream, code: payload.readUInt32BE(0) };
  if (type === Type.window) return { type: 'window', stream, increment: readId(payload, 0) };
  if (type === Type.goaway) {
    return {
      type: 'goaway',
      lastStream: readId(payload, 0),
      code: payload.readUInt32BE(4),
      debug: payload.subarray(8),
    };
  }
  const limits: Http2Limits = {};
  for (let at = 0; at < payload.length; at += 6) {
    const name = LIMIT_IDS[payload.readUInt16BE(at)];
    if (name) limits[name] = payload.readUInt32BE(at + 2);
  }
  return { type: 'settings', limits };
}
