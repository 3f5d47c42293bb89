// Writes pcap and pcapng files.
import { ip, LINKS, u16, u32, type Link, type Packet } from './packets.js';

export interface Captured {
  time: number;
  bytes: Buffer;
  wireLength?: number;
  interface?: number;
}

export const captured = (packets: Packet[], link: Link = LINKS.Ethernet, snapLength = Infinity): Captured[] =>
  packets.map((packet) => {
    const bytes = link.wrap(ip(packet));
    return {
      time: packet.time,
      bytes: bytes.subarray(0, Math.min(snapLength, bytes.length)),
      wireLength: bytes.length,
    };
  });

function writers(bigEndian: boolean) {
  const ordered = (bytes: Buffer) => (bigEndian ? bytes : bytes.reverse());
  return {
    short: (value: number) => ordered(u16(value)),
    long: (value: number) => ordered(u32(value)),
    huge: (value: number) => ordered(Buffer.concat([u32(Math.floor(value / 2 ** 32)), u32(value)])),
  };
}

const microseconds = (time: number) => Math.round(time * 1000);

export function pcap(frames: Captured[], { linkType = 1, bigEndian = false, nanoseconds = false } = {}) {
  const { short, long } = writers(bigEndian);
  const magic = long(nanoseconds ? 0xa1b23c4d : 0xa1b2c3d4);
  const records = frames.flatMap(({ time, bytes, wireLength = bytes.length }) => [
    long(Math.floor(time / 1000)),
    long((microseconds(time) % 1e6) * (nanoseconds ? 1000 : 1)),
    long(bytes.length),
    long(wireLength),
    bytes,
  ]);
  return Buffer.concat([magic, short(2), short(4), long(0), long(0), long(262_144), long(linkType), ...records]);
}

export const pcapOf = (packets: Packet[]) => pcap(captured(packets));

export interface Interface {
  linkType: number;
  /** The byte of if_tsresol: a power of ten, or with its top bit of two. */
  resolution?: number;
  offsetSeconds?: number;
}

const padded = (bytes: Buffer) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & 3)]);

export function block(type: number, parts: Buffer[], bigEndian = false) {
  const { long } = writers(bigEndian);
  const body = padded(Buffer.concat(parts));
  return Buffer.concat([long(type), long(body.length + 12), body, long(body.length + 12)]);
}

export function pcapng(frames: Captured[], { interfaces = [{ linkType: 1 }] as Interface[], bigEndian = false } = {}) {
  const { short, long, huge } = writers(bigEndian);
  const option = (code: number, value: Buffer) => Buffer.concat([short(code), short(value.length), padded(value)]);

  const descriptions = interfaces.map(({ linkType, resolution, offsetSeconds }) => {
    const options = [option(2, Buffer.from('eth10'))];
    if (resolution !== undefined) options.push(option(9, Buffer.from([resolution])));
    if (offsetSeconds !== undefined) options.push(option(14, huge(offsetSeconds)));
    return block(1, [short(linkType), short(0), long(0), ...options, long(0)], bigEndian);
  });
  const packets = frames.map(({ time, bytes, wireLength = bytes.length, interface: number = 0 }) => {
    const { resolution = 6, offsetSeconds = 0 } = interfaces[number] ?? {};
    const perSecond = (resolution & 0x80 ? 2n : 10n) ** BigInt(resolution & 0x7f);
    const ticks = (BigInt(microseconds(time) - offsetSeconds * 1e6) * perSecond + 999_999n) / 1_000_000n;
    const fields = [number, Number(ticks >> 32n), Number(ticks & 0xffffffffn), bytes.length, wireLength].map(long);
    return block(6, [...fields, padded(bytes), option(1, Buffer.from('a comment'))], bigEndian);
  });
  const section = block(0x0a0d0d0a, [long(0x1a2b3c4d), short(1), short(0), Buffer.alloc(8, 0xff)], bigEndian);
  return Buffer.concat([section, ...descriptions, ...packets]);
}

/** Cuts `bytes` into pieces of the given sizes, which repeat. */
export function* cut(bytes: Buffer, sizes: number[]) {
  for (let at = 0, index = 0; at < bytes.length; index++) yield bytes.subarray(at, (at += sizes[index % sizes.length]));
}
