// Handlers get the real socket, and may close it. Only a look at the caller tells that from a close by the network.
import type { Socket } from 'node:net';
import { EXPRESS_FAILED, EXPRESS_FINAL_HANDLER } from '../lifecycle/express.js';
import { codeOf } from '../model/errors.js';
import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import { callSiteOf, stackAbove } from './call-site.js';

export interface CloseObserver {
  /** The close is the connector's own, or has been reported already. */
  readonly explained: boolean;
  onSocketFailure(error: Error): void;
  onApplicationClose(action: 'end' | 'destroy' | 'reset', facts: Facts, cause?: CloseCause): void;
  /** Sends what must come before the application's own use of the socket. */
  flushHeld(): void;
  release(): void;
}

const READER = 'node:internal/stream_base_commons';

/** For a close by the application, with or without an error. The message may hold anything, so it is left out. */
export const applicationFacts = (stack: string, error?: unknown): Facts => ({
  callSite: callSiteOf(stack),
  code: codeOf(error),
});

/** Tells `observer` just before `socket` is written to, ended or destroyed. */
export function interceptCloses(socket: Socket, observer: CloseObserver): void {
  // oxlint-disable-next-line typescript/unbound-method -- each is called on its socket
  const { write, end, destroy, resetAndDestroy } = socket;

  function writing(chunk: unknown, encoding?: unknown, callback?: unknown): boolean {
    observer.flushHeld();
    return Reflect.apply(write, socket, [chunk, encoding, callback]) as boolean;
  }

  function ending(...args: unknown[]): Socket {
    observer.flushHeld();
    const first = !observer.explained && !socket.writableEnded;
    const result = Reflect.apply(end, socket, args) as Socket;
    if (first) observer.onApplicationClose('end', applicationFacts(stackAbove(ending)));
    return result;
  }

  function resetting(): Socket {
    observer.flushHeld();
    if (!observer.explained) observer.onApplicationClose('reset', applicationFacts(stackAbove(resetting)));
    return resetAndDestroy.call(socket);
  }

  function destroying(...args: [error?: Error]): Socket {
    const [error] = args;
    observer.flushHeld();
    if (observer.explained || (socket.readableEnded && socket.writableFinished)) observer.release();
    else if (socket.errored) observer.onSocketFailure(socket.errored);
    else {
      // The error alone proves nothing: a pipeline passes on the ECONNRESET of another socket.
      const stack = stackAbove(destroying);
      const caller = stack.split('\n', 1)[0]!;
      if (error && caller.includes(READER)) observer.onSocketFailure(error);
      else if (EXPRESS_FINAL_HANDLER.test(caller))
        observer.onApplicationClose('destroy', EXPRESS_FAILED, 'handler_error');
      else observer.onApplicationClose('destroy', applicationFacts(stack, error));
    }
    return destroy.apply(socket, args);
  }

  // Not `socket.write = function …`: V8 makes such a function in its old heap, from where it would keep the socket alive.
  socket.write = writing;
  socket.end = ending;
  socket.resetAndDestroy = resetting;
  socket.destroy = destroying;
}
