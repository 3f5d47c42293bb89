import { seen, type Reason } from '../../../lifecycle/index.js';
import type { WaitingState } from '../../../model/terms.js';
import { performance } from '../../../runtime/clock.js';
import { bySymbol, loopNow, type NodeServer, type NodeTimer } from '../internals.js';
import { settingOf } from '../limits.js';
import type { Setting, Timer } from '../observed-socket.js';

/** A sweep this close to a deadline may come just before it. */
const JITTER_MS = 5;

/** headersTimeout and requestTimeout have no timers of their own: they fire at the first sweep after they are due. */
export class Sweep {
  readonly #server: NodeServer;
  #interval: NodeTimer | undefined;
  /** What to add to the interval's clock to get `performance.now()`. */
  #offset = 0;

  constructor(server: NodeServer) {
    this.#server = server;
  }

  /** The server has begun to listen, now or before it was watched. */
  started(): void {
    this.#interval = bySymbol(this.#server, 'http.server.connectionsCheckingInterval');
    this.#offset = performance.now() - loopNow();
  }

  /** For a request that began at `since`, on the same clock as `now`. There is none once `close()` has stopped the sweep. */
  timer(inHead: boolean, since: number, now: number): Timer | undefined {
    const interval = this.#interval;
    const { setting, limit, setBy } = this.#setting(inHead);
    if (!interval || interval._destroyed || !(limit > 0)) return undefined;
    const last = now - (performance.now() - this.#offset - interval._idleStart);
    const sweeps = Math.max(1, Math.ceil((since + limit + JITTER_MS - last) / interval._repeat));
    return { setting, limit, setBy, at: Math.round(last + sweeps * interval._repeat) };
  }

  /** Why a sweep has picked a connection. */
  explain(state: WaitingState, inHead: boolean): Reason {
    const facts = this.#setting(inHead);
    if (state === 'awaiting_first_byte') return seen('connection_timeout', facts);
    return seen(facts.setting === 'server.headersTimeout' ? 'header_timeout' : 'request_timeout', facts);
  }

  #setting(inHead: boolean): Setting {
    const { headersTimeout, requestTimeout } = this.#server;
    return inHead && headersTimeout > 0 && !(requestTimeout > 0 && requestTimeout < headersTimeout)
      ? settingOf('server.headersTimeout', headersTimeout)
      : settingOf('server.requestTimeout', requestTimeout);
  }
}
