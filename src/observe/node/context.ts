// Which incoming request the running code works for.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Span } from '@opentelemetry/api';
import type { ExchangeTrace } from '../../recorder/trace/tracer.js';
import { siteIn, stack } from '../../runtime/call-site.js';
import { performance } from '../../runtime/clock.js';
import { activeSpan, appSuppresses } from './app-spans.js';
import { setterIn } from './limits.js';
import { CallSites, type Located, type Site } from './outgoing/call-sites.js';
import { resetOnDetach } from './patches/undo.js';

/** Where an outgoing request comes from. */
export interface Origin extends Located {
  causedBy?: ExchangeTrace;
  /** `performance.now()` when it was made. */
  calledAt: number;
  /** The application's own active span. */
  span?: Span;
  /** The application wants no span for it. */
  suppressed?: boolean;
}

/**
 * Before Node 24, following a context costs something at every promise and callback. So a server that has answered this
 * many requests without ever calling out stops following, until it does call out.
 */
const PATIENCE_REQUESTS = Number.parseInt(process.versions.node) < 24 ? 5000 : Infinity;

let storage = new AsyncLocalStorage<ExchangeTrace | undefined>();
let patience = PATIENCE_REQUESTS;
/** While contexts are not followed: the request whose handler is on the stack. */
let running: ExchangeTrace | undefined;

resetOnDetach(() => {
  storage.disable();
  // The application's timers and promises may still hold requests of the recording that is over.
  [storage, patience] = [new AsyncLocalStorage(), PATIENCE_REQUESTS];
});

export function countRequest(): void {
  if (--patience === 0) storage.disable();
}

export function workFor<A, B, R>(exchange: ExchangeTrace, work: (a: A, b: B) => R, a: A, b: B): R {
  if (patience > 0) return storage.run(exchange, () => exchange.run(work, a, b));
  running = exchange;
  try {
    return exchange.run(work, a, b);
  } finally {
    running = undefined;
  }
}

/** For a callback whose context is known to be that of a request which it has nothing to do with. */
export const workForNobody = <R>(work: () => R): R => (storage.getStore() ? storage.run(undefined, work) : work());

function readSite(): Site {
  const frames = stack();
  return { callSite: siteIn(frames), setBy: setterIn(frames) };
}

const sites = new CallSites(readSite);
const NO_SITE: Located = {};

function originAt(locate: (now: number) => Located): Origin {
  const calledAt = performance.now();
  if (appSuppresses()) return { suppressed: true, calledAt };
  patience = Infinity;
  const { callSite, setBy, kind } = locate(calledAt);
  return { causedBy: running ?? storage.getStore(), span: activeSpan(), calledAt, callSite, setBy, kind };
}

export const originWithoutSite = (): Origin => originAt(() => NO_SITE);

/** With its line read from the stack. */
export const exactOrigin = (): Origin => originAt(readSite);

/** With its line assumed, where requests like it come fast and from one line. */
export const likelyOrigin = (server: string, method: string, target: string): Origin =>
  originAt((now) => sites.of(server, method, target, now));

/** Something has gone wrong with a request, so the next ones like it have their own lines read. */
export function doubt({ kind }: Origin): void {
  if (kind) kind.doubtedAt = performance.now();
}
