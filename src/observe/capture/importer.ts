import type { Tracer } from '../../recorder/trace/tracer.js';
import { KeyLog } from '../../tls/index.js';
import { CaptureReader } from './capture-reader.js';
import { FlowTable, REORDER_MS, type FlowLimits } from './flow-table.js';
import type { Frame } from './frame.js';
import { segmentOf } from './packet.js';
import { Tally } from './tally.js';

/** Piped packets whose times are this close to our own clock are being captured now. */
export const LIVE_WITHIN_MS = 60_000;
/** tcpdump may keep a packet for a second, so the last second of a silence is not yet known to be one. */
export const DELIVERY_MS = 1000;

/** Turns the bytes of a capture into traces. No I/O, and no clock but the capture's and what `tick` is told. */
export class Importer {
  readonly tally: Tally;

  readonly #reader: CaptureReader;
  readonly #flows: FlowTable;
  /** The count of packets at the last tick, and the tick that first met the newest of them. */
  #tickedPackets = 0;
  #newest: { time: number; cameAt: number } | undefined;

  /** `name` is what errors call the input. */
  constructor(tracer: Tracer, name: string, limits?: FlowLimits, keys = new KeyLog()) {
    this.tally = new Tally(keys);
    this.#reader = new CaptureReader(name, (frame) => this.#add(frame), keys);
    this.#flows = new FlowTable(tracer, (flow, end) => this.tally.connection(flow, end), limits, keys);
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
    if (tally.packets > this.#tickedPackets) this.#newest = { time: tally.end, cameAt: now };
    this.#tickedPackets = tally.packets;
    if (!this.#newest) return;

    const { time, cameAt } = this.#newest;
    const live = Math.abs(cameAt - time) <= LIVE_WITHIN_MS;
    // Half a record means a writer that buffers, and its silence says nothing about the network's.
    if (live && this.#reader.betweenRecords) tally.end = Math.max(tally.end, time + (now - cameAt) - DELIVERY_MS);
    if (paused) this.#flows.advance(tally.end + REORDER_MS);
    if (paused || live) this.#flows.showAsOf(tally.end);
  }

  /** The input is over. Returns false if it stopped inside a packet, and throws if it never was a capture. */
  endOfInput(): boolean {
    return this.#reader.end();
  }

  /** Leaves the connections that are still open as of the capture's end. */
  close(): void {
    this.#reader.release();
    this.#flows.end(this.tally.end);
  }

  #add(frame: Frame): void {
    const segment = segmentOf(frame);
    this.tally.packet(frame, segment);
    this.#flows.advance(frame.time);
    if (segment) this.#flows.add(segment);
  }
}
