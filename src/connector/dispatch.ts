// Calls into the application. Whatever it throws costs one connection, not the process.
import type { AsyncResource } from 'node:async_hooks';
import { codeOf } from '../model/errors.js';
import { callSiteOf } from './call-site.js';
import type { Exchange } from './exchange.js';

type Listener = (...args: unknown[]) => unknown;

/** Runs in the connection's scope, or a pipelined request would see the AsyncLocalStorage of the one before it. */
export function dispatch(exchange: Exchange, scope: AsyncResource, event: string, ...args: unknown[]): void {
  scope.runInAsyncScope(() => exchange.trace.run(callListeners, exchange, { event, args }));
}

/** Not `emit`, which would lose the promise of an asynchronous handler. */
function callListeners(exchange: Exchange, { event, args }: { event: string; args: unknown[] }): void {
  const server = exchange.link.host.events;
  try {
    for (const listener of server.rawListeners(event) as Listener[]) {
      const result = listener.call(server, exchange.req, ...args);
      if (result instanceof Promise) result.catch((error: unknown) => handlerFailed(exchange, error));
    }
  } catch (error) {
    handlerFailed(exchange, error);
  }
}

export function handlerFailed(exchange: Exchange, error: unknown): void {
  const { req, link } = exchange;
  // The message may quote a body or a credential, so only the kind of error is recorded.
  const known = error instanceof Error;
  const facts = {
    detail: known ? `it threw ${/^[AEIOU]/.test(error.name) ? 'an' : 'a'} ${error.name}` : undefined,
    code: codeOf(error),
    callSite: known ? callSiteOf(String(error.stack)) : undefined,
  };
  // A handler that fails because its client has left has done nothing wrong.
  const lost = exchange.res.destroyed && !exchange.res.writableFinished && LOSS_CODES.has(facts.code);
  if (lost) return;
  exchange.trace.event('error', facts);
  if (req.upgrade) link.cut('handler_error', facts);
  else exchange.fail('handler_error', facts, 500);
  if (!link.host.events.emit('handlerError', error, req)) console.error(error);
}

const LOSS_CODES = new Set<string | undefined>(['ECONNRESET', 'ERR_STREAM_PREMATURE_CLOSE', 'ERR_STREAM_DESTROYED']);
