import { formatBytes, formatCount } from '../../model/format.js';
import {
  BadRecord,
  BIG_ENDIAN,
  epochMs,
  LITTLE_ENDIAN,
  MAX_PACKET_BYTES,
  type ByteOrder,
  type FileFormat,
  type Frame,
} from './frame.js';
import { u32be } from './integers.js';

const FILE_HEADER_BYTES = 24;
const PACKET_HEADER_BYTES = 16;
const MAJOR_VERSION = 2;

interface Flavour {
  order: ByteOrder;
  ticksPerSecond: number;
  /** What the modified format, which some routers write, adds to each packet's header. */
  extraBytes?: number;
}

/** By the file's first four bytes, read big-endian. */
const FLAVOURS = new Map<number, Flavour>([
  [0xa1b2c3d4, { order: BIG_ENDIAN, ticksPerSecond: 1e6 }],
  [0xd4c3b2a1, { order: LITTLE_ENDIAN, ticksPerSecond: 1e6 }],
  [0xa1b23c4d, { order: BIG_ENDIAN, ticksPerSecond: 1e9 }],
  [0x4d3cb2a1, { order: LITTLE_ENDIAN, ticksPerSecond: 1e9 }],
  [0xa1b2cd34, { order: BIG_ENDIAN, ticksPerSecond: 1e6, extraBytes: 8 }],
  [0x34cdb2a1, { order: LITTLE_ENDIAN, ticksPerSecond: 1e6, extraBytes: 8 }],
]);

/** The classic format. A file header may come again, as it does when files are joined with `cat`. */
export class Pcap implements FileFormat {
  readonly prefixBytes = PACKET_HEADER_BYTES;
  files = 0;
  #flavour: Flavour = { order: LITTLE_ENDIAN, ticksPerSecond: 1e6 };
  #linkType = 0;

  static startsAt(bytes: Buffer, at: number): boolean {
    return flavourAt(bytes, at) !== undefined;
  }

  /** Of a file that has pcap's magic number, whether or not that version is read. */
  static versionOf(head: Buffer): string | undefined {
    const order = head.length >= 8 ? FLAVOURS.get(head.readUInt32BE(0))?.order : undefined;
    return order && `${order.u16(head, 4)}.${order.u16(head, 6)}`;
  }

  sizeAt(bytes: Buffer, at: number): number {
    if (flavourAt(bytes, at)) return FILE_HEADER_BYTES;

    // Nothing marks where a record starts, so every field that can be checked is.
    const { order, ticksPerSecond, extraBytes = 0 } = this.#flavour;
    const captured = order.u32(bytes, at + 8);
    const wireLength = order.u32(bytes, at + 12);
    if (captured > MAX_PACKET_BYTES) {
      throw new BadRecord(
        `a packet claims ${formatCount(captured, 'byte')}, and the limit is ${formatBytes(MAX_PACKET_BYTES)}`,
      );
    }
    if (wireLength === 0 || wireLength > MAX_PACKET_BYTES) throw new BadRecord('a packet has an impossible length');
    if (order.u32(bytes, at + 4) > ticksPerSecond) throw new BadRecord('a packet has an impossible time');
    return PACKET_HEADER_BYTES + extraBytes + captured;
  }

  read(bytes: Buffer, at: number, size: number): Frame | undefined {
    const flavour = size === FILE_HEADER_BYTES ? flavourAt(bytes, at) : undefined;
    if (flavour) {
      this.files++;
      this.#flavour = flavour;
      // The upper half describes frame checksums, which the IP length leaves out anyway.
      this.#linkType = flavour.order.u32(bytes, at + 20) & 0xffff;
      return undefined;
    }

    const { order, ticksPerSecond, extraBytes = 0 } = this.#flavour;
    return {
      linkType: this.#linkType,
      time: epochMs(order.u32(bytes, at), order.u32(bytes, at + 4), ticksPerSecond),
      bytes,
      start: at + PACKET_HEADER_BYTES + extraBytes,
      end: at + size,
      wireLength: order.u32(bytes, at + 12),
    };
  }
}

function flavourAt(bytes: Buffer, at: number): Flavour | undefined {
  const flavour = at + 6 <= bytes.length ? FLAVOURS.get(u32be(bytes, at)) : undefined;
  return flavour?.order.u16(bytes, at + 4) === MAJOR_VERSION ? flavour : undefined;
}
