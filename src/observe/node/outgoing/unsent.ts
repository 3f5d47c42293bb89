// The requests that their callers have made and that have not left. One that never does is recorded here.
import { connectFailed, seen, ServerHabits, type Reason } from '../../../lifecycle/index.js';
import type { CloseCause, WaitingState } from '../../../model/terms.js';
import type { Transport } from '../../../model/transport.js';
import type { ConnectionTrace, Tracer } from '../../../recorder/trace/tracer.js';
import { openUnsent, type Unsent } from '../../../recorder/trace/unsent.js';
import { whoCalls } from '../caller.js';
import { guarded } from '../fault.js';
import type { NodeError } from '../internals.js';
import { deadlineBehind } from './deadlines.js';
import { OutgoingExchange, type OutgoingRequest } from './exchange.js';

const MAX_WAITERS = 10_000;
/** The ring must also have room for the ends of the real connections. */
const MAX_AT_EXIT = 500;

/** Where a request has got to. */
export interface Position extends Pick<Unsent, 'server' | 'pool' | 'state' | 'since' | 'openedAt'> {
  request: OutgoingRequest;
  transport?: Transport;
}

const BY_CHOICE = /ABORT|CANCEL|DESTROYED/;

const FAILURES: Partial<Record<WaitingState, CloseCause>> = {
  queued: 'left_queue',
  tls_handshake: 'tls_handshake_failed',
};

export class UnsentRequests<Call> {
  readonly waiting = new Set<Call>();

  /** `locate` gives nothing for a request that has left after all. */
  constructor(
    private readonly tracer: Tracer,
    private readonly locate: (call: Call) => Position | undefined,
  ) {
    tracer.beforeExit.add(guarded(() => this.#openAll()));
  }

  add(call: Call): void {
    if (this.waiting.size < MAX_WAITERS) this.waiting.add(call);
  }

  /** The code that is now running has ended the request. Returns the id of its record. */
  ended(call: Call, error: NodeError | undefined): string | undefined {
    this.waiting.delete(call);
    const position = this.locate(call);
    if (!position) return undefined;
    const trace = this.#open(position);
    trace.blameOn(reasonFor(position, error));
    if (!error?.syscall) trace.shut('client', 'none');
    trace.close();
    return trace.id;
  }

  #open({ request, transport, ...where }: Position): ConnectionTrace {
    const { callSite } = request.origin;
    const trace = openUnsent(this.tracer, { ...where, source: 'node', protocol: 'http/1.1', callSite });
    if (transport) trace.update({ transport });
    new OutgoingExchange(trace, { ...request, unsent: true }, 0, new ServerHabits(), this.tracer);
    return trace;
  }

  /** Their records stay open, and so end with the process. */
  #openAll(): void {
    for (const call of [...this.waiting].slice(0, MAX_AT_EXIT)) {
      const position = this.locate(call);
      if (position) this.#open(position);
    }
  }
}

function reasonFor({ state, request }: Position, error: NodeError | undefined): Reason {
  // undici fails all that waits for a Client whose connection cannot be made.
  if (error?.syscall || error instanceof AggregateError) return connectFailed((error as NodeError).code);
  const caller = whoCalls();
  const failure = FAILURES[state] ?? 'connect_failed';
  const deadline = deadlineBehind(caller, error, request.origin);
  if (deadline) return { cause: failure, ...deadline };
  const code = typeof error?.code === 'string' && !BY_CHOICE.test(error.code) ? error.code : undefined;
  return seen(code || state === 'queued' ? failure : 'application_closed', { code, callSite: caller.callSite });
}
