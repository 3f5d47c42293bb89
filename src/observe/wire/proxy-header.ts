// The PROXY protocol, versions 1 and 2: https://www.haproxy.org/download/3.0/doc/proxy-protocol.txt
import { isIP, SocketAddress } from 'node:net';
import { plainAddress } from '../../model/addresses.js';
import type { ProxyHeader } from '../../model/proxy-header.js';
import type { Endpoint } from '../../model/terms.js';

const V1_MAX_BYTES = 107;
const V1 = /^PROXY TCP[46] (\S+) (\S+) (\d{1,5}) (\d{1,5})\r?\n/;
const V2_FIXED_BYTES = 16;
/** A header may have 64 KB of TLVs. Those past this are not read. */
const V2_READ_BYTES = 2048;
const LOCAL = 0;
const Family = { inet: 1, inet6: 2, unix: 3 } as const;
const ADDRESS_BYTES: Record<number, number> = { [Family.inet]: 4, [Family.inet6]: 16, [Family.unix]: 108 };

const Tlv = { alpn: 0x01, authority: 0x02, ssl: 0x20, sslVersion: 0x21, aws: 0xea } as const;
/** Before the SSL TLV's own TLVs: its flags, and the result of verifying the client's certificate. */
const SSL_FIXED_BYTES = 5;
const AWS_VPC_ENDPOINT = 1;
const MAX_TEXT = 255;

export interface ReadHeader {
  header: ProxyHeader;
  /** May be more than has come. */
  length: number;
}

/** `first` begins with the signature of either version. Undefined until enough has come. */
export const readProxyHeader = (first: Buffer): ReadHeader | undefined => (first[0] === 0x0d ? readV2 : readV1)(first);

function readV1(first: Buffer): ReadHeader | undefined {
  const text = first.toString('latin1', 0, V1_MAX_BYTES);
  if (!text.includes('\n') && text.length < V1_MAX_BYTES) return undefined;
  const [, from = '', to = '', fromPort, toPort] = V1.exec(text) ?? [];
  const header = { version: 1, client: endpoint(from, Number(fromPort)), server: endpoint(to, Number(toPort)) };
  return { header, length: text.indexOf('\n') + 1 || V1_MAX_BYTES };
}

function readV2(first: Buffer): ReadHeader | undefined {
  if (first.length < V2_FIXED_BYTES) return undefined;
  const length = V2_FIXED_BYTES + first.readUInt16BE(14);
  const end = Math.min(length, V2_READ_BYTES);
  if (first.length < end) return undefined;
  if ((first[12]! & 0xf) === LOCAL) return { header: { version: 2, local: true }, length };

  const body = first.subarray(V2_FIXED_BYTES, end);
  const family = first[13]! >> 4;
  const size = ADDRESS_BYTES[family] ?? 0;
  const hasPorts = family === Family.inet || family === Family.inet6;
  const tlvsAt = 2 * size + (hasPorts ? 4 : 0);
  const header: ProxyHeader = { version: 2, ...readTlvs(body.subarray(tlvsAt)) };
  if (hasPorts && body.length >= tlvsAt) {
    header.client = endpoint(addressIn(body.subarray(0, size)), body.readUInt16BE(2 * size));
    header.server = endpoint(addressIn(body.subarray(size, 2 * size)), body.readUInt16BE(2 * size + 2));
  }
  return { header, length };
}

function readTlvs(bytes: Buffer): Partial<ProxyHeader> {
  const tlvs = tlvsIn(bytes);
  const [ssl, aws] = [tlvs.get(Tlv.ssl), tlvs.get(Tlv.aws)];
  return {
    authority: textIn(tlvs.get(Tlv.authority)),
    alpn: textIn(tlvs.get(Tlv.alpn)),
    tls: ssl && textIn(tlvsIn(ssl.subarray(SSL_FIXED_BYTES)).get(Tlv.sslVersion)),
    vpcEndpoint: aws?.[0] === AWS_VPC_ENDPOINT ? textIn(aws.subarray(1)) : undefined,
  };
}

/** The type-length-value fields that are whole, by type. */
function tlvsIn(bytes: Buffer): Map<number, Buffer> {
  const found = new Map<number, Buffer>();
  for (let at = 0; at + 3 <= bytes.length;) {
    const end = at + 3 + bytes.readUInt16BE(at + 1);
    if (end <= bytes.length) found.set(bytes[at]!, bytes.subarray(at + 3, end));
    at = end;
  }
  return found;
}

const textIn = (value: Buffer | undefined): string | undefined => value?.toString('latin1', 0, MAX_TEXT) || undefined;

const addressIn = (bytes: Buffer): string =>
  bytes.length === 4 ? bytes.join('.') : bytes.toString('hex').replace(/.{4}(?=.)/g, '$&:');

/** Spelled as a socket's address is recorded, so that one filter finds both. */
function endpoint(text: string, port: number): Endpoint | undefined {
  const family = isIP(text);
  if (family === 0 || text.includes('%') || port > 65_535) return undefined;
  if (family === 4) return { address: text, port };
  return {
    address: plainAddress(new SocketAddress({ address: text, family: 'ipv6' }).address),
    port,
  };
}
