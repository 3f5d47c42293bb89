// Framing: every packet is two magic bytes, a 16-bit length, and that many bytes of payload.
import type { Side } from '../model/terms.js';
import { AjpError, tooLarge } from './error.js';

export const HEADER_SIZE = 4;
/** Packet sizes count the header, as Tomcat's `packetSize` and httpd's `ProxyIOBufferSize` do. */
export const DEFAULT_PACKET_SIZE = 8192;
export const MAX_PACKET_SIZE = 65_536;

/** By sender. The client is the front server, such as httpd; the server is the container. */
export const MAGIC: Record<Side, number> = { client: 0x1234, server: 0x4142 };

const TLS_HANDSHAKE = 0x1603;
const EMPTY: Buffer = Buffer.alloc(0);

/** Cuts one direction of a connection into payloads. Drained after each `push`, it holds less than one packet. */
export class PacketReader {
  readonly #magic: number;
  readonly #packetSize: number;
  #bytes = EMPTY;
  #at = 0;
  /** Joined to `#bytes` only once they are needed, so that a trickled packet is not copied at every read. */
  #later: Buffer[] = [];
  #laterLength = 0;

  constructor(sender: Side, packetSize: number = DEFAULT_PACKET_SIZE) {
    this.#magic = MAGIC[sender];
    this.#packetSize = packetSize;
  }

  /** Bytes pushed and not yet given out. */
  get buffered(): number {
    return this.#bytes.length - this.#at + this.#laterLength;
  }

  /** Payloads are views of `chunk`, so it must not be written to again. */
  push(chunk: Buffer): void {
    if (this.buffered === 0) {
      this.#bytes = chunk;
      this.#at = 0;
    } else if (chunk.length > 0) {
      this.#later.push(chunk);
      this.#laterLength += chunk.length;
    }
  }

  /** The next whole payload, if there is one. Throws an AjpError as soon as a header is wrong, and ever after. */
  next(): Buffer | undefined {
    if (!this.#have(2)) return undefined;
    const magic = this.#bytes.readUInt16BE(this.#at);
    if (magic !== this.#magic) throw notAjp(magic);
    if (!this.#have(HEADER_SIZE)) return undefined;
    const size = HEADER_SIZE + this.#bytes.readUInt16BE(this.#at + 2);
    if (size > this.#packetSize) throw tooLarge(size, this.#packetSize);
    if (!this.#have(size)) return undefined;

    const payload = this.#bytes.subarray(this.#at + HEADER_SIZE, this.#at + size);
    this.#at += size;
    // An idle connection should not pin its last read.
    if (this.buffered === 0) this.clear();
    return payload;
  }

  /** Forgets the bytes that have not been given out, and says how many they were. */
  clear(): number {
    const { buffered } = this;
    this.#bytes = EMPTY;
    this.#at = this.#laterLength = 0;
    this.#later.length = 0;
    return buffered;
  }

  #have(count: number): boolean {
    if (this.#bytes.length - this.#at >= count) return true;
    if (this.buffered < count) return false;
    this.#bytes = Buffer.concat([this.#bytes.subarray(this.#at), ...this.#later]);
    this.#at = 0;
    this.#later = [];
    this.#laterLength = 0;
    return true;
  }
}

function notAjp(magic: number): AjpError {
  if (magic === TLS_HANDSHAKE) return new AjpError('a TLS handshake came in place of an AJP packet', 'tls');
  const capitals = /^[A-Z]{2}$/.test(String.fromCharCode(magic >> 8, magic & 0xff));
  return new AjpError(capitals ? 'the bytes look like HTTP, not AJP' : 'the bytes are not an AJP packet', 'not_ajp');
}
