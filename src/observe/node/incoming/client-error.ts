// The causes behind a server's 'clientError' event.
import type { Facts } from '../../../model/facts.js';
import type { CloseCause } from '../../../model/terms.js';
import { errorFacts } from '../endpoints.js';
import type { NodeError } from '../internals.js';

export interface Verdict {
  cause: CloseCause;
  facts: Facts;
}

export interface ParseContext {
  /** The earlier reads of a head that came in several. */
  earlier: Buffer[];
  first: boolean;
  inBody: boolean;
  maxHeaderSize: number;
}

const TLS_HANDSHAKE = Buffer.of(0x16, 0x03);

export function explainParseError(error: NodeError, { earlier, first, inBody, maxHeaderSize }: ParseContext): Verdict {
  const bytes = Buffer.concat(error.rawPacket ? [...earlier, error.rawPacket] : earlier);
  if (error.code === 'HPE_HEADER_OVERFLOW') {
    const header = largestHeader(bytes, maxHeaderSize);
    return { cause: 'header_too_large', facts: { setting: 'server.maxHeaderSize', limit: maxHeaderSize, header } };
  }
  if (first && bytes.subarray(0, 2).equals(TLS_HANDSHAKE)) return { cause: 'tls_on_plain_port', facts: {} };
  return { cause: inBody ? 'invalid_chunk' : 'invalid_request', facts: errorFacts(error) };
}

/** The name of the header that takes a good part of the limit, if one does. */
function largestHeader(bytes: Buffer, limit: number): string | undefined {
  const [startLine = '', ...lines] = bytes.toString('latin1').split('\r\n\r\n', 1)[0]!.split('\r\n');
  const sizes = new Map<string, number>();
  for (const line of lines) {
    const name = /^[\w-]{1,64}(?=:)/.exec(line)?.[0];
    if (name) sizes.set(name, (sizes.get(name) ?? 0) + line.length);
  }
  const [largest] = [...sizes].sort((a, b) => b[1] - a[1]);
  return largest && largest[1] > Math.max(limit / 4, startLine.length) ? largest[0] : undefined;
}

/** The status in the first bytes of a response that the application or Node wrote straight to the socket. */
export function statusIn(chunk: unknown): number | undefined {
  const start = typeof chunk === 'string' ? chunk : Buffer.isBuffer(chunk) ? chunk.toString('latin1', 0, 12) : '';
  const status = /^HTTP\/1\.\d (\d{3})/.exec(start)?.[1];
  return status === undefined ? undefined : Number(status);
}
