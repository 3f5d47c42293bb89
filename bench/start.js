// What tracing adds to the whole life of a program that does nothing, and of one that only listens and closes.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CLI, NODE, pathOf, scratch } from './support/process.js';
import { median, printTable } from './support/report.js';

const ROUNDS = 21;
const PROGRAMS = {
  empty: '',
  listens: "require('node:http').createServer().listen(0, '127.0.0.1', function () { this.close(); });",
};

function timed(args) {
  const start = performance.now();
  const env = { ...process.env, CONNTRACE_DB: join(scratch, 'start.db') };
  const { status, stderr } = spawnSync(NODE, args, { env, encoding: 'utf8' });
  if (status !== 0 || stderr) throw new Error(`node ${args.join(' ')} failed: ${stderr}`);
  return performance.now() - start;
}

export function benchStart() {
  const rows = Object.entries(PROGRAMS).map(([program, text]) => {
    const file = join(scratch, `${program}.cjs`);
    writeFileSync(file, text);
    const ways = [[file], ['--require', pathOf('dist/observe/node/preload.cjs'), file], [CLI, 'run', '--', NODE, file]];
    const rounds = Array.from({ length: ROUNDS }, () => ways.map(timed));
    const added = (way) => Math.round(median(rounds.map((times) => times[way] - times[0])));
    const bare = Math.round(median(rounds.map(([ms]) => ms)));
    return { program, 'bare, ms': bare, 'added by the preload': added(1), 'added by the command': added(2) };
  });
  printTable(`Start to exit: medians of ${ROUNDS} interleaved rounds`, rows);
}
