// Calls into the application. Whatever it throws costs one connection, not the process.
import type { EventEmitter } from 'node:events';
import { codeOf } from '../model/errors.js';
import { callSiteOf } from './call-site.js';
import type { Exchange, Handover } from './exchange.js';
import { noteShapes, prepareShapes } from './node-http/reshaping.js';

/** Through `emit`, which an application may have wrapped. `handover` is for `upgrade` and `connect`. */
function announce(exchange: Exchange, handover: Handover | undefined): void {
  const { req, res, link, arrival } = exchange;
  const server = link.host.events;
  prepareShapes(server, req, res);
  try {
    if (handover) server.emit(arrival.event, req, handover.socket, handover.head);
    else server.emit(arrival.event, req, res);
    noteShapes(server, res);
  } catch (error) {
    handlerFailed(exchange, error);
  }
}

export const dispatch = (exchange: Exchange, handover?: Handover): void =>
  exchange.trace.serve(announce, exchange, handover);

/** In place of Node's `emit`, which would lose the promise of an asynchronous handler. */
export function callListeners(server: EventEmitter, exchange: Exchange, event: string, args: unknown[]): boolean {
  const listeners = server.rawListeners(event);
  for (const listener of listeners) {
    const result: unknown = Reflect.apply(listener, server, args);
    if (result instanceof Promise) result.catch((error: unknown) => handlerFailed(exchange, error));
  }
  return listeners.length > 0;
}

export function handlerFailed(exchange: Exchange, error: unknown): void {
  const { req, link } = exchange;
  // The message may quote a body or a credential, so only the kind of error is recorded.
  const known = error instanceof Error;
  const facts = {
    detail: known ? `it threw ${/^[AEIOU]/.test(error.name) ? 'an' : 'a'} ${error.name}` : undefined,
    code: codeOf(error),
    callSite: known ? callSiteOf(String(error.stack).replace(error.message, '')) : undefined,
  };
  // A handler that fails because its client has left has done nothing wrong.
  const lost = exchange.res.destroyed && !exchange.res.writableFinished && LOSS_CODES.has(facts.code);
  if (lost) return;
  exchange.threw(facts);
  if (!link.host.events.emit('handlerError', error, req)) console.error(error);
}

const LOSS_CODES = new Set<string | undefined>(['ECONNRESET', 'ERR_STREAM_PREMATURE_CLOSE', 'ERR_STREAM_DESTROYED']);
