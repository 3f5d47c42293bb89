// CPU time a request, as a ratio to a peer that is measured in turn with it.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Sqlite from 'better-sqlite3';
import { withStore } from '../dist/store/index.js';
import { CLI, freePort, pathOf, scratch, startServer, wrk } from './support/process.js';
import { median, printTable } from './support/report.js';

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 11);
const SECONDS = Number(process.env.BENCH_SECONDS ?? 2);
/** V8 is still compiling for about this long, which a server pays for once. */
const WARM_UP_SECONDS = 8;
/** Long enough for the recorder to store, and the exporter to send, the end of a run. That work counts too. */
const SETTLE_MS = 600;

const script = (name) => pathOf(`bench/servers/${name}.js`);
const relay = (name, upstream) => (port) => [CLI, name, '--listen', port, '--upstream', upstream];

const PRELOAD = ['--require', pathOf('dist/observe/node/preload.cjs')];

function comparisons({ collector, upstream, redis }) {
  const connector = { args: () => [script('connector')] };
  const nodeHttp = { name: 'untraced node:http', args: () => [script('node-http')] };
  const nodeOtel = {
    name: 'node:http with instrumentation-http',
    args: () => [script('node-http-otel')],
    env: { COLLECTOR: collector },
  };
  const nodeProxy = { name: 'a node:http proxy', args: () => [script('node-proxy')], env: { UPSTREAM_PORT: upstream } };
  const closing = { headers: ['Connection: close'] };
  /** With the preload that `conntrace run` gives it, and without. */
  const traced = (name, target, load) => {
    const env = { UPSTREAM_PORT: upstream, REDIS_PORT: redis };
    const peer = { name: 'the bare program', args: () => [script(name)], env };
    return { ours: { args: () => [...PRELOAD, script(name)], env }, peer, target, load };
  };
  const other = process.env.BENCH_OTHER_BUILD;
  const otherEnv = other && { BUILD: join(other, 'dist/index.js'), CONNTRACE_DB: join(scratch, 'other.db') };
  return {
    'run+get': traced('calls-get', 1.4),
    'run+fetch': traced('calls-fetch', 1.25),
    run: traced('node-http', 1.25),
    'run+close': traced('node-http', 1.3, closing),
    'run+grpc': traced('grpc', 1.25, { driven: true }),
    // Its commands are not read, so they have no rows.
    'run+redis': traced('redis', 1.05, { driven: true, unread: true }),
    connector: { ours: connector, peer: nodeHttp, target: 0.9 },
    ...(other && {
      'connector+other': { ours: connector, peer: { ...connector, name: 'the other build', env: otherEnv }, target: 1 },
    }),
    'connector+spans': { ours: { ...connector, env: { CONNTRACE_OTLP: collector } }, peer: nodeOtel, target: 0.65 },
    'connector+close': { ours: connector, peer: nodeHttp, target: 1.15, load: closing },
    'connector+64KB': { ours: connector, peer: nodeHttp, load: { path: '/large' } },
    proxy: { ours: { args: relay('proxy', `http://127.0.0.1:${upstream}`) }, peer: nodeProxy, target: 0.6 },
    tap: { ours: { args: relay('tap', `127.0.0.1:${upstream}`) }, peer: nodeProxy, target: 0.6 },
  };
}

async function start({ args, env }, moreEnv) {
  const port = await freePort();
  return { ...(await startServer(port, args(String(port)), { ...env, ...moreEnv })), rounds: [], requests: 0 };
}

async function measure(server, seconds, load) {
  const before = server.cpuUs();
  const { requests, p99Ms } = load?.driven
    ? await (await fetch(`http://127.0.0.1:${server.port}/${seconds}`)).json()
    : await wrk(server.port, seconds, load);
  await sleep(SETTLE_MS);
  server.requests += requests;
  return { cpuUs: (server.cpuUs() - before) / requests, p99Ms };
}

/** What the file says of the run: every request that wrk counted must have its row. */
const audit = (db, requests) =>
  withStore(db, (store) => {
    const rows = "SELECT count(*) FROM exchanges e JOIN connections c ON c.key = e.connection WHERE role <> 'client'";
    const file = new Sqlite(db);
    const missing = Math.max(0, requests - file.prepare(rows).pluck().get());
    file.close();
    const lost = (kind) => store.losses().reduce((sum, loss) => sum + loss[kind], 0);
    return `${missing + lost('records')} / ${lost('spans')}`;
  });

async function compare(name, { ours, peer, target, load }) {
  const db = join(scratch, `${name}.db`);
  const servers = [await start(ours, { CONNTRACE_DB: db }), await start(peer)];
  for (const server of servers) await measure(server, WARM_UP_SECONDS, load);
  for (let round = 0; round < ROUNDS; round++) {
    for (const server of round % 2 === 0 ? servers : servers.toReversed()) {
      server.rounds.push(await measure(server, SECONDS, load));
    }
  }
  const addedMb = servers[0].peakMb() - servers[1].peakMb();
  for (const server of servers) await server.stop();

  const both = (field) =>
    servers.map(({ rounds }) => median(rounds.map((round) => round[field])).toFixed(1)).join(' / ');
  const ratios = servers[0].rounds.map(({ cpuUs }, round) => cpuUs / servers[1].rounds[round].cpuUs);
  return {
    what: name,
    peer: peer.name,
    ratio: median(ratios).toFixed(2),
    range: `${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)}`,
    target: target?.toFixed(2) ?? '',
    'µs, ours / peer': both('cpuUs'),
    'p99 ms, ours / peer': both('p99Ms'),
    'MiB added': addedMb.toFixed(0),
    'dropped records / spans': await audit(db, load?.unread ? 0 : servers[0].requests),
  };
}

/** `wanted` names the rows to measure; all of them if it is empty. */
export async function benchCpu(wanted) {
  const collector = await startServer(await freePort(), [script('collector')]);
  const upstream = await startServer(await freePort(), [script('node-http')]);
  const port = String(await freePort());
  const redis = await startServer(port, ['--port', port, '--bind', '127.0.0.1', '--save', ''], {}, 'redis-server');
  const all = comparisons({ collector: `http://127.0.0.1:${collector.port}`, upstream: upstream.port, redis: port });
  const rows = [];
  for (const name of wanted.length > 0 ? wanted : Object.keys(all)) {
    if (!all[name]) throw new Error(`There is no row "${name}". They are: ${Object.keys(all).join(', ')}`);
    console.error(`measuring ${name}`);
    rows.push(await compare(name, all[name]));
  }
  await Promise.all([collector.stop(), upstream.stop(), redis.stop()]);
  printTable(`CPU a request: medians of ${ROUNDS} interleaved rounds of ${SECONDS} s`, rows);
}
