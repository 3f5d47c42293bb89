// The one thing that is said to the inspector.
import type { EventEmitter } from 'node:events';
import { formatEndpoint } from '../../../../model/format.js';
import { requireInstalled } from '../../../../runtime/installation.js';
import { reachedAt, type Inspector } from './find.js';

export interface Errand {
  /** The module to load, and the Unix socket to give it. Nothing is loaded unless the command still listens there. */
  call: { guest: string; path: string } | undefined;
  /** Whether it was our signal that opened the inspector. */
  close: boolean;
}

type WebSocket = new (url: string) => EventEmitter & { send(text: string): void; close(): void };

/**
 * Runs in the other process, from its text, so it can use nothing around it. V8 may interrupt any function of the
 * program to run it, and so all but the closing waits for a turn of its own.
 */
function arrive({ call, close }: Errand): void {
  const shut = (): unknown => close && (process as unknown as { _debugEnd(): void })._debugEnd();
  async function later(): Promise<void> {
    await (undefined as unknown);
    const { setImmediate } = process.getBuiltinModule('node:timers/promises');
    // The signal asks for the inspector twice: by an interrupt, and at the event loop's next poll, which reopens it.
    await setImmediate();
    await setImmediate();
    shut();
    if (!call) return;
    const socket = process.getBuiltinModule('node:net').connect({ path: call.path, allowHalfOpen: true }).unref();
    Object.defineProperty(socket, Symbol.for('conntrace.own'), { value: true });
    socket.on('error', () => {});
    socket.once('connect', () => {
      try {
        const load = process.getBuiltinModule('node:module').createRequire(call.guest);
        (load(call.guest) as { serve(socket: unknown): void }).serve(socket);
      } catch (error) {
        const reason = `It could not load conntrace: ${String(error).split('\n', 1)[0]}`;
        socket.resume().end(`${JSON.stringify(['refused', reason])}\n`);
      }
    });
  }
  later().catch(() => {});
  shut();
}

/** Resolves once the process has run it, however long that takes, or the inspector has gone. False if it was never sent. */
export function runErrand(inspector: Inspector, errand: Errand): Promise<boolean> {
  const socket = new (requireInstalled('ws') as WebSocket)(
    `ws://${formatEndpoint(reachedAt(inspector))}${inspector.path}`,
  );
  const params = { expression: `(${String(arrive)})(${JSON.stringify(errand)})`, silent: true };
  let sent = false;
  socket.on('open', () => {
    socket.send(JSON.stringify({ id: 1, method: 'Runtime.evaluate', params }));
    sent = true;
  });
  socket.on('message', () => socket.close());
  socket.on('error', () => {});
  return new Promise((resolve) => socket.on('close', () => resolve(sent)));
}
