// A process that lends its SQLite to one borrower (borrowed.ts), and ends when that has left. It is started with the
// socket's path, and the user to become if that is another.
import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { deserialize } from 'node:v8';
import { codeOf, messageOf } from '../../model/errors.js';
import { framed, LENGTH_BYTES, type Answer, type Call } from './borrowed.js';
import { driver } from './choose.js';
import type { Handle, Query } from './driver.js';

const [path, user] = process.argv.slice(2);
const databases = new Map<number, { handle: Handle; statements: Query[] }>();
let opened = 0;

function perform(call: Call): unknown {
  if (call[0] === 'open') {
    databases.set(++opened, { handle: driver()(call[1], call[2]), statements: [] });
    return opened;
  }
  const { handle, statements } = databases.get(call[1])!;
  switch (call[0]) {
    case 'prepare':
      return statements.push(handle.prepare(call[2], call[3])) - 1;
    case 'exec':
      return handle.exec(call[2]);
    case 'close':
      databases.delete(call[1]);
      return handle.close();
    default:
      return statements[call[2]]![call[0]](...call[3]);
  }
}

function answer(call: Call): Answer {
  const inTransaction = (): boolean => databases.get(call[1] as number)?.handle.inTransaction ?? false;
  try {
    return { value: perform(call), inTransaction: inTransaction() };
  } catch (error) {
    return { error: { message: messageOf(error), code: codeOf(error) }, inTransaction: inTransaction() };
  }
}

/** A borrower waits for each answer, so what has come is never more than one call. */
function serve(socket: Socket): void {
  let bytes = Buffer.alloc(0);
  socket.on('data', (chunk: Buffer) => {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length < LENGTH_BYTES || bytes.length < LENGTH_BYTES + bytes.readUInt32BE()) return;
    socket.write(framed(answer(deserialize(bytes.subarray(LENGTH_BYTES)) as Call)));
    bytes = Buffer.alloc(0);
  });
  socket.on('error', () => {}).on('close', () => process.exit());
}

try {
  driver();
  const giveUp = (): never => process.exit();
  process.once('disconnect', giveUp);
  const server = createServer((socket) => {
    process.off('disconnect', giveUp);
    server.close();
    serve(socket);
  });
  await once(server.listen(path), 'listening');
  if (user) {
    const { uid, gid, groups } = JSON.parse(user) as { uid: number; gid: number; groups: number[] };
    process.setgroups!(groups);
    process.setgid!(gid);
    process.setuid!(uid);
  }
  process.send!({});
} catch (error) {
  process.send!({ failed: messageOf(error) });
}
