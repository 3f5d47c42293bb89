// How long queries take on a store of 1 million connections and 10 million requests, while its recorder runs.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { fillStore } from './support/big-store.js';
import { CLI, freePort, run, scratch, startServer } from './support/process.js';
import { median, printTable } from './support/report.js';

const SIZE = { connections: 1_000_000, requestsEach: 10, open: 10_000 };
const ROUNDS = 5;

async function timed(what, action, rounds = ROUNDS) {
  const times = [];
  while (times.length < rounds) {
    const start = performance.now();
    await action();
    times.push(performance.now() - start);
  }
  return { what, ms: Math.round(median(times)) };
}

async function timeCommands(conntrace, id) {
  const rows = [await timed('node itself, doing nothing', () => run(process.execPath, ['-e', '']))];
  for (const line of [
    'list',
    'list --cause client_reset',
    'list --cause handler_error',
    'list --status 502',
    'list --since 12h --until 11h',
    'list --port 1',
    'list --path /cart',
    'list --path /nowhere',
    'requests --failed',
    'top --group route',
    'open',
    'open --longest',
    `show ${id}`,
    'doctor',
  ]) {
    rows.push(await timed(line.replace(id, 'ID'), () => conntrace(...line.split(' '))));
  }
  return rows;
}

async function timeViews(db, id) {
  const port = await freePort();
  const dashboard = await startServer(port, [CLI, 'dashboard', '--db', db, '--listen', String(port)]);
  const rows = [];
  for (const route of [
    'status',
    'overview',
    'connections?order=longest_wait',
    'connections',
    'connections?status=502',
    'connections?find=nothing',
    'requests',
    'requests?failed=true',
    'requests?route=/nowhere',
    'map',
    'map?since=15m',
    'top?group=client',
    'top?group=route',
    `connections/${id}`,
    `connections/${id}/highlights`,
  ]) {
    const get = async () => {
      const response = await fetch(`http://127.0.0.1:${port}/api/${route}`);
      const body = await response.text();
      if (!response.ok) throw new Error(`${route}: ${body}`);
    };
    rows.push(await timed(`/api/${route.replace(id, 'ID')}`, get));
  }
  await dashboard.stop();
  return rows;
}

export async function benchScale() {
  const db = join(scratch, 'big.db');
  console.error('filling the store');
  const recorder = await fillStore(db, SIZE);
  const conntrace = (...args) => run(process.execPath, [CLI, ...args, '--db', db]);
  const [{ id }] = JSON.parse((await conntrace('list', '--json', '--until', '12h', '--limit', '1')).stdout);

  const rows = [...(await timeCommands(conntrace, id)), ...(await timeViews(db, id))];
  await recorder.close();
  const perRequest = statSync(db).size / (SIZE.connections * SIZE.requestsEach);
  printTable(`Queries, medians of ${ROUNDS}. The store takes ${perRequest.toFixed(0)} bytes a request.`, rows);
}
