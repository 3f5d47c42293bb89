// Resident memory with many open connections and over many requests, and the file's size under steady load.
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { freePort, pathOf, scratch, startServer, wrk } from './support/process.js';
import { printTable } from './support/report.js';

const OPEN = 10_000;
const MARKS = [1e6, 2e6, 5e6, 10e6];
const CAP_MB = 64;

const start = async (name, env) => startServer(await freePort(), [pathOf(`bench/servers/${name}.js`)], env);

async function withManyOpen(name) {
  const server = await start(name, { CONNTRACE_DB: join(scratch, 'open.db') });
  const sockets = [];
  while (sockets.length < OPEN) {
    const batch = Array.from({ length: 50 }, () => connect(server.port, '127.0.0.1'));
    for (const socket of batch) socket.write('GET / HTTP/1.1\r\nHost: bench\r\n\r\n');
    await Promise.all(batch.map((socket) => once(socket, 'data')));
    sockets.push(...batch);
  }
  await sleep(2000);
  const row = {
    server: name,
    open: sockets.filter(({ readable }) => readable).length,
    'resident MB': server.residentMb().toFixed(0),
  };
  for (const socket of sockets) socket.destroy();
  await server.stop();
  return row;
}

async function underSteadyLoad() {
  const db = join(scratch, 'steady.db');
  const server = await start('connector', { CONNTRACE_DB: db, CONNTRACE_MAX_SIZE: `${CAP_MB}MB` });
  let largestMb = 0;
  const watch = setInterval(() => {
    largestMb = Math.max(largestMb, (statSync(db).size + statSync(`${db}-wal`).size) / 2 ** 20);
  }, 100);

  const rows = [];
  let requests = 0;
  for (const mark of MARKS) {
    while (requests < mark) requests += (await wrk(server.port, 5)).requests;
    rows.push({
      requests,
      'resident MB': server.residentMb().toFixed(0),
      'largest file and log, MB': largestMb.toFixed(1),
    });
  }
  clearInterval(watch);
  await server.stop();
  return rows;
}

export async function benchMemory() {
  printTable('Idle connections, each after one request', [
    await withManyOpen('connector'),
    await withManyOpen('node-http'),
  ]);
  printTable(`The connector under steady load, with maxSize ${CAP_MB}MB`, await underSteadyLoad());
}
