// How long `conntrace inspect` takes over 50,000 sockets. It makes them in a network namespace of its own.
import { fork, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { median, printTable } from './support/report.js';

const SELF = fileURLToPath(import.meta.url);
const CLI = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const HOLDERS = 5;
/** Each holder has both ends, which keeps it under common limits on descriptors. */
const PAIRS_EACH = 5000;
const RUNS = 3;

export function benchInspect() {
  const inside = `ip link set lo up && ulimit -n "$(ulimit -Hn)" && exec "$0" "$1" measure`;
  const { status } = spawnSync('unshare', ['-rn', 'sh', '-c', inside, process.execPath, SELF], { stdio: 'inherit' });
  if (status !== 0) process.exitCode = 1;
}

/** A fifth of its connections are left in CLOSE_WAIT. */
async function hold() {
  const kept = [];
  const server = net
    .createServer({ allowHalfOpen: true }, (socket) => kept.push(socket.resume()))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  for (let made = 0; made < PAIRS_EACH; made++) {
    const client = net.connect(server.address().port, '127.0.0.1');
    await once(client, 'connect');
    client[made % 5 === 0 ? 'end' : 'write']('hello');
  }
  process.on('disconnect', () => process.exit()).send('ready');
}

/** Of the children that have ended, and of theirs. */
function childCpuSeconds() {
  const fields = readFileSync('/proc/self/stat', 'latin1').split(') ').at(-1).split(' ');
  return (Number(fields[13]) + Number(fields[14])) / 100;
}

function time(name, flags, wrapper = []) {
  let sockets;
  const cpuBefore = childCpuSeconds();
  const times = Array.from({ length: RUNS }, () => {
    const [program, ...args] = [
      ...wrapper,
      process.execPath,
      CLI,
      'inspect',
      '--json',
      '--stuck-after',
      '1s',
      ...flags(),
    ];
    const began = performance.now();
    const { stdout } = spawnSync(program, args, { stdio: ['ignore', 'pipe', 'inherit'] });
    ({ sockets } = JSON.parse(stdout));
    return (performance.now() - began) / 1000;
  });
  return {
    inspect: name,
    sockets,
    'median s': median(times).toFixed(2),
    'slowest s': Math.max(...times).toFixed(2),
    'mean CPU s': ((childCpuSeconds() - cpuBefore) / RUNS).toFixed(2),
  };
}

async function measure() {
  const holders = Array.from({ length: HOLDERS }, () => fork(SELF, ['hold']));
  const folder = mkdtempSync(join(tmpdir(), 'conntrace-bench-'));
  try {
    await Promise.all(holders.map((holder) => once(holder, 'message')));
    await sleep(1500);
    let files = 0;
    const hideSs = ['unshare', '-m', 'sh', '-c', 'mount --bind /dev/null "$(command -v ss)" && exec "$@"', 'sh'];
    printTable('Explaining a namespace', [
      time('through ss', () => []),
      time('with --db', () => ['--db', join(folder, `${files++}.db`)]),
      time('through /proc', () => [], hideSs),
    ]);
  } finally {
    for (const holder of holders) holder.kill();
    rmSync(folder, { recursive: true });
  }
}

if (process.argv[1] === SELF) await { hold, measure }[process.argv[2]]();
