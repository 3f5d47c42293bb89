// The nine bytes before each frame (RFC 9113, section 4.1), and how to know them among bytes that could be anything.
import type { Side } from '../model/terms.js';

export const PREFACE: Buffer = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
export const HEAD_BYTES = 9;

export const Type = {
  data: 0,
  headers: 1,
  priority: 2,
  reset: 3,
  settings: 4,
  push: 5,
  ping: 6,
  goaway: 7,
  window: 8,
  continuation: 9,
} as const;

export const Flag = { endStream: 1, ack: 1, endHeaders: 4, padded: 8, priority: 32 } as const;

export interface FrameHead {
  readonly length: number;
  readonly type: number;
  readonly flags: number;
  readonly stream: number;
}

export const readId = (bytes: Buffer, at: number): number => bytes.readUInt32BE(at) & 0x7fffffff;

export const readHead = (bytes: Buffer, at: number): FrameHead => ({
  length: bytes.readUIntBE(at, 3),
  type: bytes[at + 3]!,
  flags: bytes[at + 4]!,
  stream: readId(bytes, at + 5),
});

export function goawayFrame(lastStream: number, code: number, debug = ''): Buffer {
  const frame = Buffer.alloc(HEAD_BYTES + 8 + debug.length);
  frame.writeUIntBE(frame.length - HEAD_BYTES, 0, 3);
  frame[3] = Type.goaway;
  frame.writeUInt32BE(lastStream, HEAD_BYTES);
  frame.writeUInt32BE(code, HEAD_BYTES + 4);
  frame.write(debug, HEAD_BYTES + 8, 'latin1');
  return frame;
}

/** What comes before the data or the header block: the length of the padding, a priority, a promised stream. */
export function leadBytes({ type, flags }: FrameHead): number {
  const padding = flags & Flag.padded ? 1 : 0;
  if (type === Type.headers) return padding + (flags & Flag.priority ? 5 : 0);
  return type === Type.push ? padding + 4 : type === Type.data ? padding : 0;
}

interface Shape {
  readonly name: string;
  /** The flags that the RFC defines for it. */
  readonly flags: number;
  fits(head: FrameHead): boolean;
}

const onStream = (head: FrameHead): boolean => head.stream > 0 && head.length >= leadBytes(head);

/** By type. */
const SHAPES: readonly Shape[] = [
  { name: 'DATA', flags: Flag.endStream | Flag.padded, fits: onStream },
  { name: 'HEADERS', flags: Flag.endStream | Flag.endHeaders | Flag.padded | Flag.priority, fits: onStream },
  { name: 'PRIORITY', flags: 0, fits: ({ stream, length }) => stream > 0 && length === 5 },
  { name: 'RST_STREAM', flags: 0, fits: ({ stream, length }) => stream > 0 && length === 4 },
  {
    name: 'SETTINGS',
    flags: Flag.ack,
    fits: ({ stream, length, flags }) => stream === 0 && (flags & Flag.ack ? length === 0 : length % 6 === 0),
  },
  { name: 'PUSH_PROMISE', flags: Flag.endHeaders | Flag.padded, fits: onStream },
  { name: 'PING', flags: Flag.ack, fits: ({ stream, length }) => stream === 0 && length === 8 },
  { name: 'GOAWAY', flags: 0, fits: ({ stream, length }) => stream === 0 && length >= 8 },
  { name: 'WINDOW_UPDATE', flags: 0, fits: ({ length }) => length === 4 },
  { name: 'CONTINUATION', flags: Flag.endHeaders, fits: onStream },
];

/** What is wrong with it, if anything. A type that the RFC does not define is an extension's, and is ignored. */
export function faultOf(head: FrameHead): string | undefined {
  const shape = SHAPES[head.type];
  return shape && !shape.fits(head)
    ? `a ${shape.name} frame of ${head.length} bytes on stream ${head.stream}`
    : undefined;
}

/** The largest frame that common stacks agree to. The RFC allows 16 MB, which any three bytes would pass for. */
const LIKELY_BYTES = 1024 * 1024;

/** Whether a real stack would write it. */
export function isLikely(head: FrameHead): boolean {
  const shape = SHAPES[head.type];
  return !!shape && shape.fits(head) && (head.flags & ~shape.flags) === 0 && head.length <= LIKELY_BYTES;
}

/**
 * Whether frames begin at the first of these bytes, which came in one piece. One head proves little, so it must be followed
 * by another or by the end, unless it is of a stream that `isOpen`.
 */
export function beginsFrames(bytes: Buffer, isOpen: (stream: number) => boolean = () => false): boolean {
  let vouched = false;
  for (let at = 0; at + HEAD_BYTES <= bytes.length;) {
    const head = readHead(bytes, at);
    const known = isOpen(head.stream);
    // An even stream id is a push's. Those are rare, so refusing them halves the chance of a mistake.
    if (!isLikely(head) || (head.stream % 2 === 0 && head.stream > 0 && !known && !vouched)) return false;
    vouched ||= known || at > 0;
    at += HEAD_BYTES + head.length;
    if (at === bytes.length) return true;
  }
  return vouched;
}

export const beginsPreface = (bytes: Buffer): boolean => PREFACE.equals(bytes.subarray(0, PREFACE.length));

/** A server may send its SETTINGS before it has heard the client. Also true of bytes that are too few to tell. */
export const mayBeginSettings = (bytes: Buffer): boolean =>
  [0, 0, undefined, Type.settings, 0].every((byte, at) => byte === undefined || (bytes[at] ?? byte) === byte);

export const beginsSettings = (bytes: Buffer): boolean => bytes.length >= HEAD_BYTES && mayBeginSettings(bytes);

/** Who sends frames that begin so. The first header of a request or a response is in HPACK's static table, by name at least. */
export function senderOfFrames(bytes: Buffer): Side | undefined {
  if (beginsPreface(bytes)) return 'client';
  if (!beginsFrames(bytes)) return undefined;
  for (let at = 0; at + HEAD_BYTES <= bytes.length;) {
    const head = readHead(bytes, at);
    const first = bytes[at + HEAD_BYTES + leadBytes(head)] ?? 0;
    const index =
      head.length > leadBytes(head) ? first & (first & 0x80 ? 0x7f : first & 0x40 ? 0x3f : first & 0x20 ? 0 : 0xf) : 0;
    if (head.type === Type.headers && index >= 1 && index <= 14) return index < 8 ? 'client' : 'server';
    at += HEAD_BYTES + head.length;
  }
  return undefined;
}
