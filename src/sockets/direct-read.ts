// Node allocates 64 KB for each read, frees it in the garbage collector, and passes it through a stream. For a small
// request that costs as much as the parsing. `onread` avoids it, but an accepted socket cannot be given that option.
import type { Socket } from 'node:net';
import { handleOf } from './handle.js';

/** This leans on Node's insides, so a release that it has not been tried on reads in the ordinary way. */
const TRIED = Number.parseInt(process.versions.node) <= 24;

let shared: Buffer | undefined;

/**
 * Makes a TCP socket read into one shared buffer. While the socket flows and `listener` is its only `data` listener,
 * that is called without the stream in between. Otherwise the socket behaves as any other.
 */
export function readDirectly(socket: Socket, listener: (chunk: Buffer) => void): { stop(): void } {
  let direct = true;
  const control = { stop: () => void (direct = false) };
  const handle = handleOf(socket);
  const onread = handle?.onread;
  if (!TRIED || !handle?.useUserBuffer || !onread) return control;

  const { buffer } = (shared ??= Buffer.allocUnsafeSlow(65_536));
  handle.useUserBuffer(shared);
  const readShared = (): void => void onread.call(handle, buffer);
  const push = socket.push.bind(socket);
  const pushCopy: Socket['push'] = (view: Buffer | null, encoding) => {
    if (!view || view.buffer !== buffer) return push(view, encoding);
    const chunk = Buffer.allocUnsafe(view.length);
    chunk.set(view);
    if (!direct || !socket.readableFlowing || socket.readableLength > 0 || socket.listenerCount('data') > 1) {
      return push(chunk);
    }
    listener(chunk);
    return true;
  };
  // Named first, since V8 makes a function that is assigned straight to a property in its old heap.
  handle.onread = readShared;
  socket.push = pushCopy;
  return control;
}
