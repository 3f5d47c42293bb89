// What the first bytes of a message look like.
import { senderOfFrames } from '../../http2/index.js';
import { spokenIn } from '../../model/spoken.js';
import type { Side } from '../../model/terms.js';
import { beginsRecord } from '../../tls/index.js';

export type Dialect = 'http' | 'http/2' | 'ajp' | 'tls' | 'proxy';

const OPENINGS: readonly (readonly [Dialect, string])[] = [
  ['tls', '\x16\x03'],
  ['ajp', '\x12\x34'],
  ['http/2', 'PRI * HTTP/2'],
  ['proxy', 'PROXY '],
  ['proxy', '\r\n\r\n\0\r\nQUIT\n'],
];
const LONGEST_OPENING = 12;

/** How far to look for the end of a request line. */
const MAX_LINE_BYTES = 16_384;
const REQUEST_LINE = /^[A-Z][A-Z_-]{2,19} [\x21-\x7e\x80-\xff]+ HTTP\/1\.[01]\r?$/;
const STATUS_LINE = /^HTTP\/1\.[01] [1-9]\d\d[ \r\n]/;

/** What a client speaks. Undefined until enough has come; what is nothing else is tried as HTTP/1. */
export function dialectOf(first: Buffer): Dialect | undefined {
  const text = first.toString('latin1', 0, LONGEST_OPENING);
  for (const [dialect, opening] of OPENINGS) {
    if (text.startsWith(opening)) return dialect;
    if (opening.startsWith(text)) return undefined;
  }
  return 'http';
}

// These are strict, since they look for a message among bytes that could be anything.

export function beginsRequest(bytes: Buffer): boolean {
  const first = bytes[0] ?? 0;
  if (first < 0x41 || first > 0x5a) return false;
  const lineFeed = bytes.subarray(0, MAX_LINE_BYTES).indexOf('\n');
  return lineFeed !== -1 && REQUEST_LINE.test(bytes.toString('latin1', 0, lineFeed));
}

export const beginsResponse = (bytes: Buffer): boolean => STATUS_LINE.test(bytes.toString('latin1', 0, 13));

/** Also true of bytes that are too few to tell. */
export const mayBeginResponse = (bytes: Buffer): boolean => 'HTTP/1.'.startsWith(bytes.toString('latin1', 0, 7));

/** A Forward Request for HTTP, or a CPing. */
export const beginsAjpRequest = (bytes: Buffer): boolean =>
  bytes.length >= 5 &&
  bytes.readUInt16BE(0) === 0x1234 &&
  (bytes[4] === 2 ? bytes.toString('latin1', 8, 13) === 'HTTP/' : bytes[4] === 10 && bytes.readUInt16BE(2) === 1);

/** Send Headers with a real status, a Get Body Chunk or a CPong. */
export function beginsAjpResponse(bytes: Buffer): boolean {
  if (bytes.length < 5 || bytes.readUInt16BE(0) !== 0x4142) return false;
  const length = bytes.readUInt16BE(2);
  if (bytes[4] === 4) return bytes.length >= 7 && bytes.readUInt16BE(5) >= 100 && bytes.readUInt16BE(5) < 600;
  return (bytes[4] === 6 && length === 3) || (bytes[4] === 9 && length === 1);
}

export const beginsProxyHeader = (bytes: Buffer): boolean =>
  spokenIn('client', bytes.toString('latin1', 0, 16)) === 'proxy';

/** The type of a handshake message that is first in its record, and has a version where a hello has. */
const helloType = (bytes: Buffer): number | undefined =>
  beginsRecord(bytes) && bytes[0] === 22 && bytes[9] === 3 ? bytes[5] : undefined;

export const beginsClientHello = (bytes: Buffer): boolean => helloType(bytes) === 1;

/** Who sends bytes that begin so, for a connection whose handshake was not seen. */
export function senderOf(bytes: Buffer): Side | undefined {
  if (beginsRequest(bytes) || beginsAjpRequest(bytes) || beginsClientHello(bytes) || beginsProxyHeader(bytes))
    return 'client';
  if (beginsResponse(bytes) || beginsAjpResponse(bytes) || helloType(bytes) === 2) return 'server';
  return senderOfFrames(bytes);
}
