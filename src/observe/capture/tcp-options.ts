import { u16be, u32be } from './integers.js';

/** The options of a TCP header that tell of loss and of sizes. One that the snap length cut is missing. */
export interface TcpOptions {
  mss: number | undefined;
  /** The sender's clock, by which a segment sent again is told from one that was only late. */
  timestamp: number | undefined;
  /** The first block of a selective acknowledgement, which is about the segment that came last (RFC 2018). */
  sack: { start: number; end: number } | undefined;
}

export const NO_OPTIONS: TcpOptions = { mss: undefined, timestamp: undefined, sack: undefined };

const Kind = { end: 0, padding: 1, mss: 2, sack: 5, timestamps: 8 } as const;

export function optionsAt(bytes: Buffer, at: number, end: number): TcpOptions {
  if (at >= end) return NO_OPTIONS;
  const options: TcpOptions = { mss: undefined, timestamp: undefined, sack: undefined };
  while (at + 1 < end && bytes[at] !== Kind.end) {
    const kind = bytes[at]!;
    const size = kind === Kind.padding ? 1 : Math.max(2, bytes[at + 1]!);
    if (at + size > end) break;
    if (kind === Kind.timestamps && size === 10) options.timestamp = u32be(bytes, at + 2);
    else if (kind === Kind.mss && size === 4) options.mss = u16be(bytes, at + 2);
    else if (kind === Kind.sack && size >= 10)
      options.sack = { start: u32be(bytes, at + 2), end: u32be(bytes, at + 6) };
    at += size;
  }
  return options;
}
