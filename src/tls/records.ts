// TLS's two framings: records in a byte stream, and handshake messages in records. RFC 8446 §5.1 and §4.

export const RecordType = { changeCipherSpec: 20, alert: 21, handshake: 22, data: 23 } as const;
export const MessageType = {
  helloRequest: 0,
  clientHello: 1,
  serverHello: 2,
  endOfEarlyData: 5,
  encryptedExtensions: 8,
  finished: 20,
  keyUpdate: 24,
} as const;

export const HEADER_BYTES = 5;
/** TLS 1.3 disguises an alert as data of this size. */
export const ENCRYPTED_ALERT_BYTES = 19;
/** 16 KB of plaintext, and the most that TLS 1.2 may add to it. */
export const MAX_RECORD_BYTES = HEADER_BYTES + 2 ** 14 + 2048;
const HEARTBEAT = 24;
const MESSAGE_HEADER_BYTES = 4;
/** Only hellos are read, so the rest of a longer message is counted and not kept. */
const MAX_KEPT_BYTES = 16 * 1024;
const EMPTY: Buffer = Buffer.alloc(0);

const sizeAt = (bytes: Buffer, at: number): number => HEADER_BYTES + bytes.readUInt16BE(at + 3);
/** A version from SSL 3.0 to TLS 1.2's, which TLS 1.3 also writes, and a size that a record may have. */
const fitsHeader = (bytes: Buffer, at: number): boolean =>
  bytes[at + 1] === 3 && bytes[at + 2]! <= 3 && sizeAt(bytes, at) <= MAX_RECORD_BYTES;

/** A record of one of TLS's four kinds. */
export const beginsRecord = (bytes: Buffer, at = 0): boolean =>
  bytes.length >= at + HEADER_BYTES &&
  bytes[at]! >= RecordType.changeCipherSpec &&
  bytes[at]! <= RecordType.data &&
  fitsHeader(bytes, at);

/** Records from the first byte to the last, which other bytes are not by chance. */
export function isWholeRecords(bytes: Buffer): boolean {
  let at = 0;
  while (beginsRecord(bytes, at)) at += sizeAt(bytes, at);
  return at === bytes.length;
}

/** One whole record that is an alert, or has the size of a disguised one. */
export function isAlert(bytes: Buffer): boolean {
  if (!beginsRecord(bytes) || sizeAt(bytes, 0) !== bytes.length) return false;
  const disguised = bytes[0] === RecordType.data && bytes.length === HEADER_BYTES + ENCRYPTED_ALERT_BYTES;
  return disguised || bytes[0] === RecordType.alert;
}

/** Cuts one direction into records. It keeps one at most. */
export class RecordReader {
  /** The start of a record, with room for the rest once its header has come. */
  #partial = EMPTY;
  #filled = 0;

  /** Gives `take` each record with its header, for the time of the call. Returns the bytes that are no record, if any. */
  read(bytes: Buffer, take: (record: Buffer) => void): Buffer | undefined {
    let at = 0;
    while (at < bytes.length) {
      if (this.#filled === 0 && beginsRecord(bytes, at) && at + sizeAt(bytes, at) <= bytes.length) {
        take(bytes.subarray(at, (at += sizeAt(bytes, at))));
        continue;
      }
      if (this.#filled === 0) this.#partial = Buffer.allocUnsafe(HEADER_BYTES);
      const copied = bytes.copy(this.#partial, this.#filled, at);
      at += copied;
      this.#filled += copied;
      const partial = this.#partial;
      if (this.#filled < partial.length) break;
      if (!beginsRecord(partial) && !(partial[0] === HEARTBEAT && fitsHeader(partial, 0)))
        return Buffer.concat([partial, bytes.subarray(at)]);
      if (partial.length < sizeAt(partial, 0)) partial.copy((this.#partial = Buffer.allocUnsafe(sizeAt(partial, 0))));
      else {
        this.#partial = EMPTY;
        this.#filled = 0;
        take(partial);
      }
    }
    return undefined;
  }
}

/** Cuts one direction's handshake records into messages, which may share a record or span several. */
export class MessageReader {
  #kept = EMPTY;
  /** What has come of this message, kept or not. */
  #seen = 0;

  read(bytes: Buffer, take: (type: number, body: Buffer) => void): void {
    for (let at = 0; at < bytes.length;) {
      const part = bytes.subarray(at, at + this.#size - this.#seen);
      at += part.length;
      this.#seen += part.length;
      if (this.#kept.length < MAX_KEPT_BYTES)
        this.#kept = Buffer.concat([this.#kept, part], Math.min(this.#seen, MAX_KEPT_BYTES));
      if (this.#seen < this.#size) continue;
      const message = this.#kept;
      this.#kept = EMPTY;
      this.#seen = 0;
      take(message[0]!, message.subarray(MESSAGE_HEADER_BYTES));
    }
  }

  get #size(): number {
    return MESSAGE_HEADER_BYTES + (this.#seen < MESSAGE_HEADER_BYTES ? 0 : this.#kept.readUIntBE(1, 3));
  }
}
