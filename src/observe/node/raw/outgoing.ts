import { forgotten, hangupOf, plainClose, type Hangup } from '../../../lifecycle/index.js';
import { protocolOfPackage } from '../../../model/protocols.js';
import { asSpoken } from '../../../model/spoken.js';
import type { WaitingState } from '../../../model/terms.js';
import type { Caller } from '../caller.js';
import { statusIn, type NodeError, type NodeSocket } from '../internals.js';
import type { Timer } from '../observed-socket.js';
import { OutgoingConnection, type Dialled } from '../outgoing/connection.js';
import { Flow } from './flow.js';

/** A socket that the application dialled, and that no HTTP/1 client has claimed. */
export class RawOutgoing extends OutgoingConnection {
  override readonly raw: Flow;

  constructor(dialled: Dialled, openedBy: string | undefined) {
    const named = protocolOfPackage(openedBy);
    super(dialled, named ?? (dialled.server.port === null ? 'unix' : 'tcp'));
    this.raw = new Flow(this, named !== undefined);
    this.raw.speaks = named;
    if (openedBy) this.trace.update({ transport: { package: openedBy } });
  }

  override wrappedBy(tls: NodeSocket): void {
    super.wrappedBy(tls);
    if (this.phase === 'ready') [this.phase, this.phaseSince] = ['tls_handshake', this.trace.now()];
  }

  override emitted(event: string | symbol): void {
    super.emitted(event);
    // A TLSSocket that was made without `tls.connect` has no other sign that its handshake is over.
    if (event === 'secure' && this.phase === 'tls_handshake' && !this.gone) this.emitting('secureConnect');
  }

  override reading(chunk: Buffer | null): void {
    if (!chunk) return super.reading(chunk);
    // A database driver may first talk HTTP to a proxy, so only an error status shows that it has reached an HTTP
    // server by mistake.
    this.heard(chunk, (statusIn(chunk) ?? 0) >= 400 ? asSpoken(this.raw.speaks) : undefined);
    this.raw.read(chunk);
  }

  override writing(data: unknown): unknown {
    this.raw.wrote(data);
    return data;
  }

  protected override state(): WaitingState {
    return this.phase === 'ready' ? this.raw.state : super.state();
  }

  protected override heldByApplication(state: WaitingState): boolean {
    return state === 'connected' && this.raw.unread;
  }

  protected override timer(): Timer | undefined {
    return this.heardTimer();
  }

  protected override peerLeft(hangup: Hangup): void {
    if (this.phase !== 'ready') super.peerLeft(hangup);
    else if (!this.#wasForgotten(hangup)) this.trace.blameOn(plainClose('server', hangup));
  }

  protected override networkFailed(error: NodeError): void {
    if (!this.#wasForgotten(hangupOf(error.code))) super.networkFailed(error);
  }

  protected override explain(caller: Caller, error: NodeError | undefined): boolean {
    return super.explain(caller, error) || this.raw.explain(caller, error);
  }

  #wasForgotten(hangup: Hangup): boolean {
    const { trace, habits } = this;
    const { waking } = this.raw;
    const reason = waking && forgotten(hangup, { idleMs: waking.idleMs, waitedMs: trace.now() - waking.at, habits });
    if (!reason || trace.cause) return false;
    trace.update({ lastIdleMs: waking.idleMs });
    trace.blameOn(reason);
    return true;
  }
}
