import type { Facts } from '../../model/facts.js';
import type { CloseCause, Side } from '../../model/terms.js';
import type { ConnectionTrace } from '../../recorder/tracer.js';
import { AnyProtocol } from './any-protocol.js';
import { causeAfterHalfClose, causeOfClose, type HalfClose, type Scene } from './close-cause.js';
import { Conversation } from './conversation.js';
import { BLOCKED_BY, HALF_CLOSED, WAIT_IN, type Phase } from './phase.js';
import type { Reader } from './reader.js';
import type { Verdict } from './verdict.js';

/** What was seen first: the attempt to connect, its success, or the middle of the connection. */
export type WireStart = 'connecting' | 'established' | 'joined';

const FIRST_PHASE: Record<WireStart, Phase> = { connecting: 'connecting', established: 'unused', joined: 'lost' };
/** A short snap length makes a gap of every packet. The first few say all that there is to say. */
const MAX_GAP_EVENTS = 16;

/**
 * Turns what passes between a client and a server into a connection's events. It does no I/O, and its only clock is the
 * trace's. After the close, every method does nothing.
 */
export class WireDecoder {
  readonly #trace: ConnectionTrace;
  readonly #talk: Conversation;
  /** Let go of once there is nothing more to decode. */
  #reader: Reader | undefined;
  readonly #finished = { client: false, server: false };
  readonly #blockedSince: Scene['blockedSince'] = { client: undefined, server: undefined };
  /** The client's FIN came first, and what it meant is not known yet. */
  #halfClose: HalfClose | undefined;
  /** The server's FIN came first, on a connection that the client had every reason to think usable. */
  #closedWhileIdle = false;
  #gapEvents = 0;

  constructor(trace: ConnectionTrace, start: WireStart) {
    this.#trace = trace;
    this.#talk = new Conversation(trace, FIRST_PHASE[start]);
    this.#reader = new AnyProtocol(this.#talk, start === 'joined');
    if (start === 'joined') {
      trace.addFacts({ joinedLate: true });
      trace.event('gap', { joinedLate: true, detail: 'the capture begins inside this connection' });
    }
    this.#show();
  }

  get closed(): boolean {
    return this.#trace.closed;
  }

  connected(): void {
    const talk = this.#talk;
    if (!this.#tick() || talk.phase !== 'connecting') return;
    this.#trace.event('connect', { tookMs: talk.now - talk.restingSince });
    talk.rest('unused');
    this.#show();
  }

  connectFailed(code: string): void {
    this.#trace.blame('connect_failed', { code });
    if (code === 'ECONNREFUSED') this.#trace.shut('server', 'rst');
    this.#trace.close();
  }

  /** `bytes` must not be written to afterwards: part of a message may be kept as a view of them. */
  data(from: Side, bytes: Buffer): void {
    if (bytes.length === 0 || !this.#tick()) return;
    this.#count(from, bytes.length);
    this.#reader?.data(from, bytes);
    if (this.#closedWhileIdle && this.#talk.current) {
      this.#closedWhileIdle = false;
      this.#trace.addFacts({ requestCrossed: true });
    }
    this.#show();
  }

  /** `length` bytes passed that the capture lacks. */
  gap(from: Side, length: number): void {
    if (length <= 0 || !this.#tick()) return;
    this.#count(from, length);
    if (this.#gapEvents++ < MAX_GAP_EVENTS) this.#trace.event('gap', { missingBytes: length });
    this.#reader?.gap(from, length);
    this.#show();
  }

  /** `side` has stopped reading, or begun again. */
  blocked(side: Side, blocked: boolean): void {
    if (blocked === (this.#blockedSince[side] !== undefined) || !this.#tick()) return;
    const { now, sending, current } = this.#talk;
    this.#blockedSince[side] = blocked ? now : undefined;
    // The pause was not the sender's.
    const pace = side === 'server' ? sending?.upload : current?.download;
    if (pace && !blocked) pace.lastByteAt = now;
    this.#show();
  }

  /** `crossed`: its sender had not yet received all that the other side had sent. */
  fin(from: Side, crossed = false): void {
    if (this.#finished[from] || !this.#tick()) return;
    this.#reader?.fin?.(from);
    this.#shut(from, 'fin', crossed);
    this.#finished[from] = true;
    if (this.#finished.client && this.#finished.server) this.#close(false);
    else this.#show();
  }

  reset(from: Side): void {
    if (!this.#tick()) return;
    this.#shut(from, 'rst', false);
    this.#close(from === 'client');
  }

  /** It has ended, and neither side ended it. A close that was already on the wire keeps its own cause. */
  cut(cause: CloseCause, facts?: Facts): void {
    if (!this.#tick()) return;
    if (!this.#halfClose) this.#trace.blame(cause, facts);
    this.#close(false);
  }

  /** It is known to have ended, but its end was not seen. */
  vanish(): void {
    this.cut('unknown', this.#trace.shutBy === 'unknown' ? { detail: 'the capture lacks its end' } : undefined);
  }

  /** The capture ends here, with the connection still open. */
  loseSight(): void {
    this.#trace.loseSight();
  }

  /** Reads the clock, once for each event. False after the close. */
  #tick(): boolean {
    if (this.#trace.closed) return false;
    this.#talk.now = this.#trace.now();
    return true;
  }

  #count(from: Side, length: number): void {
    const talk = this.#talk;
    if (from === 'client') this.#trace.bytesToServer += length;
    else this.#trace.bytesToClient += length;
    // A side that means to close may first see the message through.
    if (talk.omen && (talk.phase === 'swallowing' || talk.current?.lost)) talk.omenAt = talk.now;
  }

  #show(): void {
    const talk = this.#talk;
    const { client, server } = this.#blockedSince;
    if (talk.opaque) this.#reader = undefined;
    if (this.#finished.client || this.#finished.server) talk.show(HALF_CLOSED);
    else if (client !== undefined) talk.show(BLOCKED_BY.client);
    else talk.show(server === undefined ? WAIT_IN[talk.phase] : BLOCKED_BY.server);
  }

  #shut(by: Side, how: 'fin' | 'rst', crossed: boolean): void {
    const trace = this.#trace;
    const talk = this.#talk;
    if (trace.shutBy !== 'unknown') return;
    const { now, phase, sending, current } = talk;
    const blockedSince = this.#blockedSince;
    const verdict = causeOfClose({ talk, by, how, crossed, blockedSince });
    const serverFin = by === 'server' && how === 'fin';

    const cost =
      sending?.uploadFacts(now, blockedSince.server !== undefined) ??
      (serverFin && blockedSince.client === undefined ? current?.downloadFacts(now) : undefined);
    if (cost) trace.addFacts(cost);
    if (verdict) this.#blame(verdict);
    else this.#halfClose = { phase, afterMs: now - (talk.newest?.upload.lastByteAt ?? now) };
    this.#closedWhileIdle =
      serverFin && phase === 'idle' && (verdict?.cause === 'keep_alive_timeout' || verdict?.cause === 'server_closed');
    trace.shut(by, how);
  }

  #close(resetByClient: boolean): void {
    if (this.#halfClose) this.#blame(causeAfterHalfClose(this.#halfClose, this.#talk, resetByClient));
    this.#reader = undefined;
    this.#trace.close();
  }

  #blame({ cause, facts, certainty }: Verdict): void {
    this.#trace.blame(cause, facts, certainty);
  }
}
