// A TCP client that sends exactly what it is told to, and keeps what comes back.
import { once } from 'node:events';
import { connect, type AddressInfo, type Server } from 'node:net';
import { vi } from 'vitest';
import { wallClock } from '../../src/runtime/clock.js';
import { PATIENCE } from './recording.js';

/** Listens on a free loopback port, and resolves with it. */
export async function listenOnLoopback(server: Pick<Server, 'listen' | 'address'>) {
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  return (server.address() as AddressInfo).port;
}

/** With `allowHalfOpen`, it does not answer the server's FIN with its own. */
export async function rawClient(port: number, { allowHalfOpen = false } = {}) {
  const since = wallClock();
  const socket = connect({ port, host: '127.0.0.1', allowHalfOpen, noDelay: true });
  await once(socket, 'connect');
  let received = '';
  socket.on('data', (chunk) => (received += chunk.toString('latin1')));
  return {
    socket,
    /** Its own port, which names its connection in a recording. */
    port: socket.localPort!,
    /** A record from before this is of an earlier connection that had the same port. */
    since,
    /** All that has come, as latin1. */
    get received() {
      return received;
    },
    /** How the server's side ended: `fin`, or an error's code. */
    ended: new Promise<string>((resolve) => {
      socket.on('end', () => resolve('fin'));
      socket.on('error', (error: NodeJS.ErrnoException) => resolve(error.code!));
    }),
    send: (data: string | Uint8Array) =>
      void socket.write(typeof data === 'string' ? Buffer.from(data, 'latin1') : data),
    /** Waits until what has come matches, and resolves with all of it. */
    until: (wanted: string | RegExp) =>
      vi.waitFor(
        () => {
          if (typeof wanted === 'string' ? received.includes(wanted) : wanted.test(received)) return received;
          throw new Error(`${wanted} has not come, only: ${JSON.stringify(received.slice(0, 2000))}`);
        },
        { ...PATIENCE, interval: 2 },
      ),
  };
}
