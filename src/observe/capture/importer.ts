import type { Tracer } from '../../recorder/trace/tracer.js';
import { KeyLog } from '../../tls/index.js';
import type { AlreadyOpen } from './already-open.js';
import { CaptureReader } from './capture-reader.js';
import { FlowTable, overlapAfter, REORDER_MS, type FlowLimits } from './flow-table.js';
import type { Frame } from './frame.js';
import { PacketReader } from './packet-reader.js';
import { Tally } from './tally.js';

/** Piped packets whose times are this close to our own clock are being captured now. */
export const LIVE_WITHIN_MS = 60_000;
/** tcpdump may keep a packet for a second, so the last second of a silence is not yet known to be one. */
export const DELIVERY_MS = 1000;
/** Several interfaces or queues put packets a little out of order. A longer step back is a break in the capture. */
const BACKWARDS_MS = 1000;

/** Turns the bytes of a capture into traces. No I/O, and no clock but the capture's and what `tick` is told. */
export class Importer {
  readonly tally: Tally;

  #reader: CaptureReader;
  readonly #packets = new PacketReader((kind, packets) => this.tally.skip(kind, packets));
  readonly #flows: FlowTable;
  /**
   * `#latest` is the latest time of any packet since time last ran backwards. `#reached` adds how long a live pipe has
   * been silent since.
   */
  #latest = -Infinity;
  #reached = -Infinity;
  /** Which of the reader's files the last packet was in, and the time of that file's first. */
  #file = { number: 0, start: 0 };
  /** The count of packets at the last tick, and the tick that first met the newest of them. */
  #tickedPackets = 0;
  #newest: { time: number; cameAt: number } | undefined;

  /** `name` is what errors call the input. */
  constructor(tracer: Tracer, name: string, limits?: FlowLimits, keys = new KeyLog()) {
    this.tally = new Tally(keys);
    this.#reader = new CaptureReader(name, (frame) => this.#add(frame), keys);
    this.#flows = new FlowTable(tracer, (flow, end) => this.tally.connection(flow, end), limits, keys);
  }

  /** The bytes that follow are those of the next file of a rotated set. `afterHole`: packets may be missing before it. */
  nextFile(name: string, afterHole: boolean): void {
    this.#reader.release();
    this.#reader = new CaptureReader(name, (frame) => this.#add(frame), this.tally.keys);
    this.#file.number = 0;
    if (afterHole) this.#flows.interrupt(this.#reached);
  }

  /** For a live capture, before its first packet. */
  beginWith(alreadyOpen: AlreadyOpen): void {
    this.#flows.alreadyOpen = alreadyOpen;
  }

  /** Throws a ConntraceError where the input is no capture, or is damaged. What came before that stands. */
  push(chunk: Buffer): void {
    this.#reader.push(chunk);
  }

  /** For a pipe, several times a second: shows what would otherwise wait for more packets. `now` is our own clock. */
  tick(now: number): void {
    const { tally } = this;
    const paused = tally.packets === this.#tickedPackets;
    if (paused) this.#reader.release();
    if (tally.packets > this.#tickedPackets) this.#newest = { time: this.#reached, cameAt: now };
    this.#tickedPackets = tally.packets;
    if (!this.#newest) return;

    const { time, cameAt } = this.#newest;
    const live = Math.abs(cameAt - time) <= LIVE_WITHIN_MS;
    // Half a record means a writer that buffers, and its silence says nothing about the network's.
    if (live && this.#reader.betweenRecords) {
      this.#reached = Math.max(this.#reached, time + (now - cameAt) - DELIVERY_MS);
      tally.end = Math.max(tally.end, this.#reached);
    }
    if (paused) this.#flows.advance(this.#reached + REORDER_MS);
    if (paused || live) this.#flows.showAsOf(this.#reached);
  }

  /** The input is over. Returns false if it stopped inside a packet, and throws if it never was a capture. */
  endOfInput(): boolean {
    return this.#reader.end();
  }

  /** Leaves the connections that are still open as of the capture's end. */
  close(): void {
    this.#reader.release();
    this.#packets.end();
    this.#flows.end(this.#reached);
  }

  #add(frame: Frame): void {
    this.#reach(frame.time);
    const segment = this.#packets.read(frame);
    this.tally.packet(frame, segment);
    this.#flows.advance(frame.time);
    if (segment) this.#flows.add(segment);
  }

  #reach(time: number): void {
    let allowedMs = BACKWARDS_MS;
    if (this.#file.number !== this.#reader.files) {
      allowedMs = overlapAfter({ start: this.#file.start, end: this.#latest });
      this.#file = { number: this.#reader.files, start: time };
    }
    if (time < this.#latest - allowedMs) {
      this.tally.rewind(this.#latest - time);
      this.#flows.rewind(this.#reached);
      this.#latest = this.#reached = time;
    }
    if (time > this.#latest) this.#latest = time;
    if (time > this.#reached) this.#reached = time;
  }
}
