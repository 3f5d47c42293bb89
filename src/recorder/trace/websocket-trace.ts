import { roundToMicros } from '../../model/format.js';
import { otherSide, type Side } from '../../model/terms.js';
import type { WebSocketInfo } from '../../model/websocket.js';
import { AnswerReader, FrameReader, type Control } from '../../websocket/index.js';
import type { ConnectionTrace } from './connection-trace.js';

/** What a socket writes at once: one chunk, or several that were corked. */
export type Written = string | Uint8Array | readonly { chunk: Written; encoding: BufferEncoding }[];

export interface WebSocketOptions {
  /** The server's bytes begin with its answer to the upgrade, which may yet be a refusal. */
  answerDue?: boolean;
  /** The end that is this process's application. `closing` is called as it writes the first close frame, for its line. */
  application?: { side: Side; closing(): string | undefined };
}

/** Takes a WebSocket's bytes from any source. The first close frame is the cause, whichever end then sends the first FIN. */
export class WebSocketTrace {
  readonly #trace: ConnectionTrace;
  readonly #application: WebSocketOptions['application'];
  readonly #info: WebSocketInfo = { client: {}, server: {} };
  readonly #readers = {
    client: new FrameReader('client', (control) => this.#control('client', control)),
    server: new FrameReader('server', (control) => this.#control('server', control)),
  };
  #answer: AnswerReader | undefined;
  #changed = true;

  constructor(trace: ConnectionTrace, { answerDue, application }: WebSocketOptions = {}) {
    this.#trace = trace;
    this.#application = application;
    this.#answer = answerDue ? new AnswerReader() : undefined;
    this.#tell();
  }

  /** Keeps no reference to `bytes`. */
  data(from: Side, bytes: Uint8Array): void {
    const answer = this.#answer;
    if (answer?.accepted === false) return;
    if (answer && from === 'server') {
      bytes = bytes.subarray(answer.read(bytes));
      if (!answer.accepted) return;
      this.#answer = undefined;
    }
    const reader = this.#readers[from];
    reader.read(bytes);
    if (reader.state === 'lost') this.#lost(from);
    this.#tell();
  }

  written(from: Side, chunk: Written, encoding?: BufferEncoding): void {
    if (ArrayBuffer.isView(chunk)) return this.data(from, chunk);
    if (typeof chunk !== 'string') return chunk.forEach((each) => this.written(from, each.chunk, each.encoding));
    // The length of base64 or hex is only estimated.
    const measurable = !this.#answer && !/^(base64|hex)/i.test(encoding ?? '');
    if (measurable && this.#readers[from].skip(Buffer.byteLength(chunk, encoding))) return;
    if (this.#answer?.accepted !== false) this.data(from, Buffer.from(chunk, encoding));
  }

  /** Bytes passed unseen. */
  gap(from: Side): void {
    const reader = this.#readers[from];
    reader.lose();
    if (reader.state === 'lost') this.#lost(from);
    this.#tell();
  }

  #lost(from: Side): void {
    this.#changed ||= !this.#info[from].lost;
    this.#info[from].lost = true;
  }

  #control(from: Side, control: Control): void {
    const [own, other] = [this.#info[from], this.#info[otherSide(from)]];
    const ms = roundToMicros(this.#trace.now() - this.#trace.openedAt);
    this.#changed = true;
    if (control.kind === 'close') {
      own.closeMs = ms;
      own.closeCode = control.code;
      this.#info.closedBy ??= from;
    } else if (control.kind === 'ping') {
      own.pings = (own.pings ?? 0) + 1;
      own.lastPingMs = ms;
      own.unansweredPingMs ??= ms;
    } else {
      own.lastPongMs = ms;
      if (other.unansweredPingMs === undefined) return;
      other.slowestPongMs = Math.max(other.slowestPongMs ?? 0, Math.round(ms - other.unansweredPingMs));
      other.unansweredPingMs = undefined;
    }
  }

  /** One record for a read, however many control frames it held. */
  #tell(): void {
    if (!this.#changed || this.#answer) return;
    this.#changed = false;
    const { closedBy } = this.#info;
    this.#trace.update({ websocket: this.#info });
    if (closedBy && !this.#trace.cause) this.#blame(closedBy);
  }

  #blame(by: Side): void {
    // If the other side's frames were lost, this close frame may only answer one of theirs.
    const certainty = this.#info[otherSide(by)].lost ? 'inferred' : 'seen';
    if (this.#application?.side !== by) return this.#trace.blame(`${by}_closed`, undefined, certainty);
    const site = this.#application.closing();
    // Where a library closes, the close code says more than a line inside that library.
    this.#trace.blame('application_closed', { callSite: site?.includes('node_modules') ? undefined : site }, certainty);
  }
}
