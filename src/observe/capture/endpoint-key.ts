import { SocketAddress } from 'node:net';
import type { Endpoint } from '../../model/terms.js';
import { u16be } from './integers.js';

/** An address and a port, one character for every 16 bits: cheap to make for each packet, to compare and to look up. */
export type EndpointKey = string;

export function endpointKey(bytes: Buffer, addressAt: number, addressBytes: 4 | 16, portAt: number): EndpointKey {
  const port = u16be(bytes, portAt);
  if (addressBytes === 4) return String.fromCharCode(u16be(bytes, addressAt), u16be(bytes, addressAt + 2), port);
  const words: number[] = [];
  for (let at = addressAt; at < addressAt + addressBytes; at += 2) words.push(u16be(bytes, at));
  return String.fromCharCode(...words, port);
}

export const portOf = (key: EndpointKey): number => key.charCodeAt(key.length - 1);

export function endpointOf(key: EndpointKey): Endpoint {
  const port = portOf(key);
  if (key.length === 3) {
    const [high, low] = [key.charCodeAt(0), key.charCodeAt(1)];
    return { address: `${high >> 8}.${high & 255}.${low >> 8}.${low & 255}`, port };
  }
  const address = Array.from({ length: 8 }, (_, index) => key.charCodeAt(index).toString(16)).join(':');
  // Shortened as Node shortens a socket's address, so that it matches what the other sources record.
  return { address: new SocketAddress({ address, family: 'ipv6' }).address, port };
}
