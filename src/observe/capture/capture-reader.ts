import { ConntraceError } from '../../model/errors.js';
import { formatNumber } from '../../model/format.js';
import type { KeyLog } from '../../tls/index.js';
import { BadRecord, UnknownVersion, type FileFormat, type Frame } from './frame.js';
import { Pcap } from './pcap.js';
import { Pcapng } from './pcapng.js';
import { COPY_AS_BINARY, describeWrongFile } from './wrong-file.js';

/** Enough to recognise either format. */
const MAGIC_BYTES = 12;
/** Enough to say what else a file is. */
const SAMPLE_BYTES = 512;

/** Turns the bytes of a pcap or pcapng file into frames, wherever they are cut. It keeps one record at most. */
export class CaptureReader {
  readonly #name: string;
  readonly #onFrame: (frame: Frame) => void;
  readonly #keys: KeyLog | undefined;
  #format: FileFormat | undefined;

  /** The start of a record. It grows as bytes come, so a length that lies allocates nothing. */
  #partial: Buffer[] = [];
  #partialBytes = 0;
  #neededBytes = MAGIC_BYTES;
  /** The place in the file of the first byte that no whole record has taken. */
  #offset = 0;
  /** Bytes added to or lost from a packet show only in the header after it, so each frame waits for that one. */
  #unconfirmed: Frame | undefined;

  /** `name` is what errors call the input. */
  constructor(name: string, onFrame: (frame: Frame) => void, keys?: KeyLog) {
    this.#keys = keys;
    this.#name = name;
    this.#onFrame = onFrame;
  }

  /** How many files have begun so far: `cat` joins several. */
  get files(): number {
    return this.#format?.files ?? 0;
  }

  get betweenRecords(): boolean {
    return this.#partialBytes === 0;
  }

  /** Throws a ConntraceError where the input is no capture, or is damaged. The chunk must not be written to afterwards. */
  push(chunk: Buffer): void {
    while (this.#partialBytes + chunk.length >= this.#neededBytes) {
      const taken = this.#partialBytes === 0 ? chunk.length : this.#neededBytes - this.#partialBytes;
      const head = chunk.subarray(0, taken);
      const rest = this.#readRecords(this.#partialBytes === 0 ? head : Buffer.concat([...this.#partial, head]));
      this.#partial = rest.length > 0 ? [rest] : [];
      this.#partialBytes = rest.length;
      chunk = chunk.subarray(taken);
    }
    if (chunk.length > 0) this.#partial.push(chunk);
    this.#partialBytes += chunk.length;
  }

  /** Hands over the newest frame without waiting for the next: for live input that has paused. */
  release(): void {
    const frame = this.#unconfirmed;
    this.#unconfirmed = undefined;
    if (frame) this.#onFrame(frame);
  }

  /** The input is over. Returns false if it stopped inside a record. */
  end(): boolean {
    if (!this.#format) throw wrongFile(this.#name, Buffer.concat(this.#partial));
    this.release();
    return this.betweenRecords;
  }

  /** Reads every whole record, notes how many bytes the next needs, and returns what there is of it. */
  #readRecords(bytes: Buffer): Buffer {
    const format = (this.#format ??= formatOf(bytes, this.#keys));
    if (!format) {
      if (bytes.length >= SAMPLE_BYTES) throw wrongFile(this.#name, bytes);
      this.#neededBytes = SAMPLE_BYTES;
      return bytes;
    }

    let at = 0;
    try {
      for (;;) {
        this.#neededBytes = format.prefixBytes;
        if (at + this.#neededBytes > bytes.length) break;
        const size = (this.#neededBytes = format.sizeAt(bytes, at));
        this.release();
        if (at + size > bytes.length) break;
        this.#unconfirmed = format.read(bytes, at, size);
        at += size;
      }
    } catch (error) {
      if (error instanceof UnknownVersion) throw new ConntraceError(`${this.#name} ${error.message}`);
      throw error instanceof BadRecord ? this.#damaged(error, this.#offset + at) : error;
    }
    this.#offset += at;
    return bytes.subarray(at);
  }

  #damaged(cause: BadRecord, offset: number): ConntraceError {
    this.#unconfirmed = undefined;
    return new ConntraceError(
      `${this.#name} is damaged at byte ${formatNumber(offset)}: ${cause.message}. ` +
        `Changed line endings are a common reason. ${COPY_AS_BINARY}`,
    );
  }
}

/** Throws what a reader would of a file that begins with `head`, if that is no capture. */
export function refuseWrongFile(name: string, head: Buffer): void {
  if (!formatOf(head)) throw wrongFile(name, head);
}

export const isCapture = (head: Buffer): boolean => formatOf(head) !== undefined;

const wrongFile = (name: string, head: Buffer): ConntraceError =>
  new ConntraceError(`${name} ${describeWrongFile(head.subarray(0, SAMPLE_BYTES))}`);

function formatOf(head: Buffer, keys?: KeyLog): FileFormat | undefined {
  if (Pcap.startsAt(head, 0)) return new Pcap();
  return Pcapng.startsAt(head, 0) ? new Pcapng(keys) : undefined;
}
