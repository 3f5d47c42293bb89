import { ConntraceError } from '../../model/errors.js';
import { u16be, u16le, u32be, u32le } from './integers.js';

/** Twice the largest packet that Linux hands to a capture, with BIG TCP. */
export const MAX_PACKET_BYTES = 1024 * 1024;

/** The first moment of the year 2200, in epoch milliseconds. A later time is damage. */
export const MAX_TIME = Date.UTC(2200, 0);

/** One captured packet: `bytes` from `start` to `end`, which spares a view for each. */
export interface Frame {
  linkType: number;
  /** Epoch milliseconds, from `epochMs`. */
  time: number;
  bytes: Buffer;
  start: number;
  end: number;
  /** Its length before the snap length cut it. */
  wireLength: number;
}

/** A capture file is a row of records, each of which begins by giving its size. */
export interface FileFormat {
  /** How many bytes `sizeAt` needs. No record is shorter. */
  readonly prefixBytes: number;
  /** How many files have begun so far: `cat` joins several. */
  readonly files: number;
  /** The size of the whole record at `at`. Throws BadRecord rather than return one that cannot be right. */
  sizeAt(bytes: Buffer, at: number): number;
  /** Reads a whole record, which may be about the file rather than a packet. */
  read(bytes: Buffer, at: number, size: number): Frame | undefined;
}

/** Its message completes "the file is damaged: ...". */
export class BadRecord extends ConntraceError {
  override name = 'BadRecord';
}

/** Its message completes "FILE ...". */
export class UnknownVersion extends ConntraceError {
  override name = 'UnknownVersion';
}

export const unknownVersion = (format: 'pcap' | 'pcapng', version: string): string =>
  `is in version ${version} of ${format}, and only version ${format === 'pcap' ? 2 : 1} is known. ` +
  'If Wireshark opens it, save it from there as pcapng.';

/** Reads integers in the byte order of the machine that wrote the file. */
export interface ByteOrder {
  u16(bytes: Buffer, at: number): number;
  u32(bytes: Buffer, at: number): number;
  i64(bytes: Buffer, at: number): bigint;
}

export const LITTLE_ENDIAN: ByteOrder = {
  u16: u16le,
  u32: u32le,
  i64: (bytes, at) => bytes.readBigInt64LE(at),
};

export const BIG_ENDIAN: ByteOrder = {
  u16: u16be,
  u32: u32be,
  i64: (bytes, at) => bytes.readBigInt64BE(at),
};

/** Cut to microseconds, so that a copy in another format or precision has the same times, and so the same ids. */
export const epochMs = (seconds: number, ticks: number, ticksPerSecond: number): number =>
  seconds * 1000 + Math.floor((ticks * 1e6) / ticksPerSecond) / 1000;
