// The ICMP errors that bear on a TCP connection (RFC 792, 1191 and 4443).
import type { IcmpKind } from '../../model/tcp.js';
import { endpointKey, type EndpointKey } from './endpoint-key.js';

export const ICMP_HEADER_BYTES = 8;

export interface IcmpError {
  kind: IcmpKind;
  /** Who sent it. Only the address means anything. */
  sender: EndpointKey;
  /** For `too_big`: the largest packet that the next link takes. Old routers say 0. */
  mtu: number;
}

const V4 = { unreachable: 3, timeExceeded: 11 } as const;
const V6 = { unreachable: 1, tooBig: 2, timeExceeded: 3 } as const;

/** By the code of "destination unreachable". The other codes say that there is no way to the host. */
const V4_CODES: Record<number, IcmpKind> = {
  3: 'port_unreachable',
  4: 'too_big',
  9: 'prohibited',
  10: 'prohibited',
  13: 'prohibited',
};
const V6_CODES: Record<number, IcmpKind> = { 1: 'prohibited', 4: 'port_unreachable', 5: 'prohibited', 6: 'prohibited' };

function kindOf(type: number, code: number, v6: boolean): IcmpKind | undefined {
  const types = v6 ? V6 : V4;
  if (type === types.unreachable) return (v6 ? V6_CODES : V4_CODES)[code] ?? 'unreachable';
  if (type === types.timeExceeded) return code === 0 ? 'ttl_exceeded' : undefined;
  return v6 && type === V6.tooBig ? 'too_big' : undefined;
}

/** Undefined for a message that is no error, such as a ping. */
export function icmpErrorAt(bytes: Buffer, at: number, sourceAt: number, addressBytes: 4 | 16): IcmpError | undefined {
  const kind = kindOf(bytes[at]!, bytes[at + 1]!, addressBytes === 16);
  if (!kind) return undefined;
  const mtu = addressBytes === 16 ? bytes.readUInt32BE(at + 4) : bytes.readUInt16BE(at + 6);
  return { kind, sender: endpointKey(bytes, sourceAt, addressBytes, at), mtu: kind === 'too_big' ? mtu : 0 };
}
