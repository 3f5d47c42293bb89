// Another process's SQLite, for a Node that can load none itself. Each call goes over a Unix socket to lender.ts.
import { once } from 'node:events';
import { readSync, writeSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { deserialize, serialize } from 'node:v8';
import { codeOf } from '../../model/errors.js';
import { useDriver } from './choose.js';
import type { Driver, OpenOptions, Query, RowShape } from './driver.js';

/** A database and a statement are each named by the number that making it gave. */
export type Call =
  | ['open', source: string | Buffer, options: OpenOptions]
  | ['prepare', db: number, text: string, shape: RowShape]
  | ['exec', db: number, text: string]
  | ['close', db: number]
  | [keyof Query, db: number, statement: number, parameters: unknown[]];

export interface Answer {
  value?: unknown;
  error?: { message: string; code: string | undefined };
  inTransaction: boolean;
}

export const LENGTH_BYTES = 4;

export function framed(message: Call | Answer): Buffer {
  const body = serialize(message);
  const length = Buffer.allocUnsafe(LENGTH_BYTES);
  length.writeUInt32BE(body.length);
  return Buffer.concat([length, body]);
}

export async function borrowSqlite(path: string): Promise<void> {
  const socket = connect(path).pause().unref();
  await once(socket, 'connect');
  useDriver(driverOver(socket));
}

function driverOver(socket: Socket): Driver {
  return (source, options) => {
    let inTransaction = false;
    function ask<T>(...call: Call): T {
      const { value, error, ...state } = roundTrip(socket, call);
      inTransaction = state.inTransaction;
      if (error) throw Object.assign(new Error(error.message), { code: error.code });
      return value as T;
    }
    const db = ask<number>('open', source, options);
    return {
      get inTransaction() {
        return inTransaction;
      },
      prepare(text, shape) {
        const statement = ask<number>('prepare', db, text, shape);
        return {
          get: (...parameters) => ask('get', db, statement, parameters),
          all: (...parameters) => ask('all', db, statement, parameters),
          run: (...parameters) => ask('run', db, statement, parameters),
        };
      },
      exec: (text) => ask('exec', db, text),
      close: () => ask('close', db),
    };
  };
}

/** Longer than any wait for a lock. */
const PATIENCE_MS = 60_000;
const NAP = new Int32Array(new SharedArrayBuffer(4));

/** The store's calls are synchronous, so this goes to the descriptor, past the event loop. */
function roundTrip(socket: Socket, call: Call): Answer {
  if (socket.destroyed) throw new Error('the process that lent its SQLite has gone');
  const { fd } = Reflect.get(socket, '_handle') as { fd: number };
  const read = (length: number): Buffer =>
    transfer(Buffer.allocUnsafe(length), (bytes, at) => readSync(fd, bytes, at, length - at, null));
  try {
    transfer(framed(call), (bytes, at) => writeSync(fd, bytes, at));
    return deserialize(read(read(LENGTH_BYTES).readUInt32BE())) as Answer;
  } catch (error) {
    // A late answer would be taken for that of the next call.
    socket.destroy();
    throw error;
  }
}

/**
 * Reads or writes all of `bytes`, with a nap whenever the socket is not ready. A thread that blocked in a read could
 * not be ended, and would keep its process from exiting.
 */
function transfer(bytes: Buffer, move: (bytes: Buffer, at: number) => number): Buffer {
  const since = performance.now();
  for (let at = 0; at < bytes.length;) {
    try {
      const moved = move(bytes, at);
      if (moved === 0) throw new Error('the process that lent its SQLite has gone');
      at += moved;
    } catch (error) {
      const waitedMs = performance.now() - since;
      if (codeOf(error) !== 'EAGAIN' || waitedMs > PATIENCE_MS) throw error;
      Atomics.wait(NAP, 0, 0, Math.min(10, 0.02 + waitedMs / 10));
    }
  }
  return bytes;
}
