// Integers that are read from every packet, at places already known to be in range. Buffer's own readers check their
// arguments first, which costs more than the reading.

export const u16be = (bytes: Buffer, at: number): number => (bytes[at]! << 8) | bytes[at + 1]!;
export const u16le = (bytes: Buffer, at: number): number => bytes[at]! | (bytes[at + 1]! << 8);

export const u32be = (bytes: Buffer, at: number): number =>
  ((bytes[at]! << 24) | (bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!) >>> 0;
export const u32le = (bytes: Buffer, at: number): number =>
  (bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24)) >>> 0;
