import { connectFailed, CROSSED_FIN, FIN, hangupInConnect, RESET, type Hangup } from '../../lifecycle/index.js';
import type { Decryption } from '../../model/decryption.js';
import { messageOf } from '../../model/errors.js';
import type { Facts } from '../../model/facts.js';
import type { CloseCause, Side } from '../../model/terms.js';
import type { ConnectionTrace } from '../../recorder/trace/tracer.js';
import { isAlert, type KeyLog } from '../../tls/index.js';
import { AnyProtocol } from './any-protocol.js';
import { ByteTotals } from './byte-totals.js';
import { causeAfterHalfClose, causeOfClose, type HalfClose, type Scene } from './close-cause.js';
import { Conversation } from './conversation.js';
import { BLOCKED_BY, HALF_CLOSED, WAIT_IN, type Phase } from './phase.js';
import type { Reader } from './reader.js';

/** What was seen first: the attempt to connect, its success, or the middle of the connection. */
export type WireStart = 'connecting' | 'established' | 'joined';

const FIRST_PHASE: Record<WireStart, Phase> = { connecting: 'connecting', established: 'unused', joined: 'lost' };
/** A short snap length makes a gap of every packet. The first few say all that there is to say. */
const MAX_GAP_EVENTS = 16;
export const DECODER_FAILED = 'DECODER_FAILED';

/**
 * Turns what passes between a client and a server into a connection's events. It does no I/O, and its only clock is the
 * trace's. After the close, every method does nothing.
 */
export class WireDecoder {
  readonly #trace: ConnectionTrace;
  readonly #talk: Conversation;
  readonly #totals: ByteTotals;
  /** Let go of at the close, or after a fault of its own. */
  #reader: Reader | undefined;
  readonly #finished = { client: false, server: false };
  /** By a FIN, or by TLS's close_notify. */
  #halfClosed = false;
  readonly #blockedSince: Scene['blockedSince'] = { client: undefined, server: undefined };
  /** The client's FIN came first, and what it meant is not known yet. */
  #halfClose: HalfClose | undefined;
  /** The server's FIN came first, on a connection that the client had every reason to think usable. */
  #closedWhileIdle = false;
  #gapEvents = 0;

  /** Without `keys`, no attempt is made to decrypt. */
  constructor(trace: ConnectionTrace, start: WireStart, keys?: KeyLog) {
    this.#trace = trace;
    this.#totals = new ByteTotals(trace);
    this.#talk = new Conversation(trace, FIRST_PHASE[start], keys);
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

  /** Undefined unless it has had TLS records to decrypt. */
  get decryption(): Decryption | undefined {
    return this.#talk.decryption;
  }

  connected(): void {
    const talk = this.#talk;
    if (!this.#tick() || talk.phase !== 'connecting') return;
    this.#trace.event('connect', { tookMs: talk.now - talk.restingSince });
    talk.habits.replied(talk.now - talk.restingSince);
    talk.rest('unused');
    this.#show();
  }

  connectFailed(code: string): void {
    this.#trace.blameOn(connectFailed(code));
    if (hangupInConnect(code).how === 'rst') this.#trace.shut('server', 'rst');
    this.#trace.close();
  }

  /** Keeps no reference to `bytes`. */
  data(from: Side, bytes: Buffer): void {
    if (bytes.length === 0 || !this.#tick()) return;
    const talk = this.#talk;
    this.#decode(from, bytes);
    // Counted last, so that a cause which these bytes give away still has the silence before them.
    const isFarewell = talk.encrypted && this.#trace.shutBy === 'unknown' && isAlert(bytes);
    if (isFarewell) this.#totals.hold(from, bytes.length);
    else this.#totals.add(from, bytes.length);
    if (talk.farewell) this.#notified(talk.farewell);
    if (this.#closedWhileIdle && talk.current) {
      this.#closedWhileIdle = false;
      this.#trace.addFacts({ requestCrossed: true });
    }
    this.#show();
  }

  /** `length` bytes passed that the capture lacks. */
  gap(from: Side, length: number): void {
    if (length <= 0 || !this.#tick()) return;
    this.#totals.add(from, length);
    this.#talk.renewOmen();
    if (this.#gapEvents++ < MAX_GAP_EVENTS) this.#trace.event('gap', { missingBytes: length });
    this.#reader?.gap(from, length);
    this.#show();
  }

  /** `side` has stopped reading, or begun again. */
  blocked(side: Side, blocked: boolean): void {
    if (blocked === (this.#blockedSince[side] !== undefined) || !this.#tick()) return;
    const { now, sending, current } = this.#talk;
    this.#blockedSince[side] = blocked ? now : undefined;
    this.#talk.http2?.blocked(side, blocked);
    // The pause was not the sender's.
    const pace = side === 'server' ? sending?.upload : current?.download;
    if (pace && !blocked) pace.lastByteAt = now;
    this.#show();
  }

  /** `crossed`: its sender had not yet received all that the other side had sent. `unreadMs` is as in `Hangup`. */
  fin(from: Side, crossed = false, unreadMs?: number): void {
    if (this.#finished[from] || !this.#tick()) return;
    this.#reader?.fin?.(from);
    this.#shut(from, { unreadMs, ...(crossed ? CROSSED_FIN : FIN) });
    this.#finished[from] = this.#halfClosed = true;
    if (this.#finished.client && this.#finished.server) this.#close(false);
    else this.#show();
  }

  reset(from: Side): void {
    if (!this.#tick()) return;
    this.#shut(from, RESET);
    this.#close(from === 'client');
  }

  /** It has ended, and neither side ended it. A close that was already on the wire keeps its own cause. */
  cut(cause: CloseCause, facts?: Facts): void {
    if (!this.#tick()) return;
    this.#talk.http2?.session.end();
    if (!this.#halfClose) this.#trace.blame(cause, facts);
    this.#close(false);
  }

  /** It is known to have ended, but its end was not seen. */
  vanish(): void {
    this.#talk.loseSight();
    this.cut('unknown', this.#trace.shutBy === 'unknown' ? { detail: 'the capture lacks its end' } : undefined);
  }

  /** The capture ends here, with the connection still open. `serverUnheard`: what that has done since is unknown. */
  loseSight(serverUnheard = false): void {
    if (serverUnheard) {
      this.#talk.loseSight();
      this.#talk.show(WAIT_IN.lost);
    }
    this.#talk.http2?.session.end();
    this.#totals.release();
    this.#trace.loseSight();
  }

  /** Reads the clock, once for each event. False after the close. */
  #tick(): boolean {
    if (this.#trace.closed) return false;
    this.#talk.now = this.#trace.now();
    return true;
  }

  /** A fault of ours must cost no more than the rest of this connection's requests. */
  #decode(from: Side, bytes: Buffer): void {
    const talk = this.#talk;
    try {
      talk.renewOmen();
      this.#reader?.data(from, bytes);
    } catch (error) {
      talk.report({ code: DECODER_FAILED, detail: `conntrace could not decode this: ${messageOf(error)}` });
      talk.loseSight();
      talk.goOpaque();
      this.#reader = undefined;
    }
  }

  /** The other end often reacts to a close_notify before its sender's FIN has left, so this is the close. */
  #notified(by: Side): void {
    this.#talk.farewell = undefined;
    this.#reader?.fin?.(by);
    this.#shut(by, FIN);
    this.#halfClosed = true;
  }

  #show(): void {
    const talk = this.#talk;
    const { client, server } = this.#blockedSince;
    talk.http2?.show();
    if (this.#halfClosed) talk.show(HALF_CLOSED);
    else if (talk.http2) return;
    else if (client !== undefined) talk.show(BLOCKED_BY.client);
    else talk.show(server === undefined ? WAIT_IN[talk.phase] : BLOCKED_BY.server);
  }

  #shut(by: Side, hangup: Hangup): void {
    const trace = this.#trace;
    const talk = this.#talk;
    if (trace.shutBy !== 'unknown') return;
    if (talk.http2) return talk.http2.session.hangup(by, hangup.how === 'rst' ? 'rst' : 'fin');
    const { now, phase, sending } = talk;
    const blockedSince = this.#blockedSince;
    const found = causeOfClose({ talk, by, hangup, blockedSince });
    const serverFin = by === 'server' && hangup.how === 'fin';

    const cost = sending?.uploadFacts(now, blockedSince.server !== undefined);
    if (cost) trace.addFacts(cost);
    if ('cause' in found) trace.blameOn(found);
    else this.#halfClose = found;
    this.#closedWhileIdle =
      serverFin && phase === 'idle' && (trace.cause === 'keep_alive_timeout' || trace.cause === 'server_closed');
    trace.shut(by, hangup.how);
    this.#totals.release();
  }

  #close(resetByClient: boolean): void {
    if (this.#halfClose) this.#trace.blameOn(causeAfterHalfClose(this.#halfClose, this.#talk, resetByClient));
    this.#reader = undefined;
    this.#totals.release();
    this.#trace.close();
  }
}
