import { formatBytes, formatCount, formatNumber } from '../../model/format.js';
import type { KeyLog } from '../../tls/index.js';
import {
  BadRecord,
  BIG_ENDIAN,
  epochMs,
  LITTLE_ENDIAN,
  MAX_TIME,
  UnknownVersion,
  unknownVersion,
  type ByteOrder,
  type FileFormat,
  type Frame,
} from './frame.js';
import { u32be } from './integers.js';

export const MAX_BLOCK_BYTES = 16 * 1024 * 1024;
export const MAX_INTERFACES = 65_536;
const MAJOR_VERSION = 1;

const Block = {
  section: 0x0a0d0d0a,
  interface: 1,
  obsoletePacket: 2,
  simplePacket: 3,
  packet: 6,
  secrets: 10,
} as const;
const Option = { end: 0, timeResolution: 9, timeOffset: 14 } as const;

/** A block's type, and its length before and after its body. */
const ENVELOPE_BYTES = 12;
const SMALLEST_BLOCKS = new Map<number, number>([
  [Block.section, 28],
  [Block.interface, 20],
  [Block.obsoletePacket, 32],
  [Block.simplePacket, 16],
  [Block.packet, 32],
  [Block.secrets, 20],
]);

/** "TLSK": the secrets are a TLS key log. */
const TLS_KEY_LOG = 0x544c534b;

const BYTE_ORDERS = new Map([
  [0x1a2b3c4d, BIG_ENDIAN],
  [0x4d3c2b1a, LITTLE_ENDIAN],
]);

interface Interface {
  linkType: number;
  snapLength: number;
  ticksPerSecond: number;
  offsetSeconds: number;
}

/** Wireshark's format. Each section has its own byte order and interfaces, and each interface its own clock. */
export class Pcapng implements FileFormat {
  readonly prefixBytes = ENVELOPE_BYTES;
  files = 0;
  #order = LITTLE_ENDIAN;
  #interfaces: Interface[] = [];
  #time = 0;

  /** `keys` takes the TLS secrets that the file carries. */
  constructor(private readonly keys?: KeyLog) {}

  static startsAt(bytes: Buffer, at: number): boolean {
    return sectionOrderAt(bytes, at) !== undefined;
  }

  sizeAt(bytes: Buffer, at: number): number {
    this.#order = sectionOrderAt(bytes, at) ?? this.#order;
    const size = this.#order.u32(bytes, at + 4);
    if (size > MAX_BLOCK_BYTES) {
      throw new BadRecord(
        `a block claims ${formatCount(size, 'byte')}, and the limit is ${formatBytes(MAX_BLOCK_BYTES)}`,
      );
    }
    if (size % 4 !== 0 || size < (SMALLEST_BLOCKS.get(this.#order.u32(bytes, at)) ?? ENVELOPE_BYTES)) {
      throw new BadRecord(`a block has the impossible length ${size}`);
    }
    return size;
  }

  read(bytes: Buffer, at: number, size: number): Frame | undefined {
    const order = this.#order;
    const body = at + 8;
    const end = at + size - 4;
    if (order.u32(bytes, end) !== size) throw new BadRecord("a block's two lengths differ");

    switch (order.u32(bytes, at)) {
      case Block.packet:
        return this.#packet(order.u32(bytes, body), bytes, body, end);
      case Block.obsoletePacket:
        return this.#packet(order.u16(bytes, body), bytes, body, end);
      case Block.simplePacket:
        return this.#simplePacket(bytes, body, end);
      case Block.interface:
        this.#addInterface(bytes, body, end);
        return undefined;
      case Block.secrets:
        if (order.u32(bytes, body) === TLS_KEY_LOG)
          this.keys?.read(bytes.subarray(body + 8, Math.min(end, body + 8 + order.u32(bytes, body + 4))));
        return undefined;
      case Block.section:
        if (order.u16(bytes, body + 4) !== MAJOR_VERSION) {
          const version = `${order.u16(bytes, body + 4)}.${order.u16(bytes, body + 6)}`;
          throw new UnknownVersion(unknownVersion('pcapng', version));
        }
        this.files++;
        this.#interfaces = [];
        return undefined;
      default:
        return undefined;
    }
  }

  #addInterface(bytes: Buffer, body: number, end: number): void {
    if (this.#interfaces.length === MAX_INTERFACES) {
      throw new BadRecord(`a section has more than ${formatNumber(MAX_INTERFACES)} interfaces`);
    }
    const order = this.#order;
    let ticksPerSecond = 1e6;
    let offsetSeconds = 0;
    for (let at = body + 8; at + 4 <= end;) {
      const code = order.u16(bytes, at);
      const length = order.u16(bytes, at + 2);
      const value = at + 4;
      if (code === Option.end) break;
      if (value + length > end) throw new BadRecord("an interface's option is longer than its block");
      if (code === Option.timeResolution && length === 1) {
        const exponent = bytes[value]! & 0x7f;
        ticksPerSecond = bytes[value]! & 0x80 ? 2 ** exponent : 10 ** exponent;
      }
      if (code === Option.timeOffset && length === 8) offsetSeconds = Number(order.i64(bytes, value));
      at = value + Math.ceil(length / 4) * 4;
    }
    const linkType = order.u16(bytes, body);
    this.#interfaces.push({ linkType, snapLength: order.u32(bytes, body + 4), ticksPerSecond, offsetSeconds });
  }

  #packet(interfaceNumber: number, bytes: Buffer, body: number, blockEnd: number): Frame {
    const order = this.#order;
    const source = this.#interface(interfaceNumber);
    const start = body + 20;
    const end = start + order.u32(bytes, body + 12);
    if (end > blockEnd) throw new BadRecord('a packet is longer than its block');

    const time = timeOf(order.u32(bytes, body + 4), order.u32(bytes, body + 8), source);
    if (!(time >= 0 && time < MAX_TIME)) throw new BadRecord('a packet has an impossible time');
    this.#time = time;
    return { linkType: source.linkType, time, bytes, start, end, wireLength: order.u32(bytes, body + 16) };
  }

  /** It has no time of its own, so it takes that of the packet before. */
  #simplePacket(bytes: Buffer, body: number, blockEnd: number): Frame {
    const { linkType, snapLength } = this.#interface(0);
    const wireLength = this.#order.u32(bytes, body);
    const start = body + 4;
    const end = Math.min(blockEnd, start + Math.min(wireLength, snapLength || wireLength));
    return { linkType, time: this.#time, bytes, start, end, wireLength };
  }

  #interface(number: number): Interface {
    const found = this.#interfaces[number];
    if (!found) throw new BadRecord(`a packet names interface ${number}, which the file does not describe`);
    return found;
  }
}

function sectionOrderAt(bytes: Buffer, at: number): ByteOrder | undefined {
  const isSection = at + ENVELOPE_BYTES <= bytes.length && u32be(bytes, at) === Block.section;
  return isSection ? BYTE_ORDERS.get(u32be(bytes, at + 8)) : undefined;
}

/** Nanoseconds since 1970 overflow a double's 53 bits, so the seconds are split off first. */
function timeOf(high: number, low: number, { ticksPerSecond, offsetSeconds }: Interface): number {
  const upper = high * 2 ** 32;
  const upperRest = upper % ticksPerSecond;
  const ticks = (upperRest + low) % ticksPerSecond;
  const seconds = Math.round((upper + low - ticks) / ticksPerSecond);
  return epochMs(seconds + offsetSeconds, ticks, ticksPerSecond);
}
