// `conntrace import` against tshark listing the HTTP requests of the same capture, and its memory as the file grows.
import { spawnSync } from 'node:child_process';
import { closeSync, mkdtempSync, openSync, rmSync, statSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import Database from 'better-sqlite3';
import { median } from './support/report.js';

const CONNECTIONS = 10_000;
const ROUNDS = 3;
const OPEN_AT_ONCE = 200;
const SEGMENT_BYTES = 1448;
const BODY_BYTES = [2, 300, 300, 1200, 1200, 6000];
const [FIN, SYN, ACK] = [0x01, 0x02, 0x10];
const CLI = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));

/** From 1 to 19, and 10 on average. */
const requestsOn = (connection) => 1 + ((connection * 7) % 19);

/** The Ethernet frames of one keep-alive connection. */
function* framesOf(connection) {
  const client = { address: 0xc6120001 + (connection >> 14), port: 32_768 + (connection % 16_384), seq: connection };
  const server = { address: 0xc0000202, port: 80, seq: 1_000_000 };

  function frame(from, flags, payload = '') {
    const to = from === client ? server : client;
    const bytes = Buffer.alloc(54 + payload.length);
    bytes.write('080045000000000040004006', 12, 'hex');
    bytes.writeUInt16BE(40 + payload.length, 16);
    bytes.writeUInt32BE(from.address, 26);
    bytes.writeUInt32BE(to.address, 30);
    bytes.writeUInt16BE(from.port, 34);
    bytes.writeUInt16BE(to.port, 36);
    bytes.writeUInt32BE(from.seq, 38);
    bytes.writeUInt32BE(flags & ACK ? to.seq : 0, 42);
    bytes.set([0x50, flags, 0xff, 0xff], 46);
    bytes.write(payload, 54, 'latin1');
    from.seq += payload.length + (flags & (SYN | FIN) ? 1 : 0);
    return bytes;
  }

  yield* [frame(client, SYN), frame(server, SYN | ACK), frame(client, ACK)];
  for (let request = 0; request < requestsOn(connection); request++) {
    const fields = 'Host: shop.example\r\nUser-Agent: bench/1.0\r\nAccept: */*\r\nAccept-Encoding: gzip';
    yield frame(client, ACK, `GET /items/${connection}/${request} HTTP/1.1\r\n${fields}\r\n\r\n`);
    const length = BODY_BYTES[(connection + request) % BODY_BYTES.length];
    const head = `HTTP/1.1 200 OK\r\nServer: bench\r\nCache-Control: no-store\r\nContent-Length: ${length}\r\n\r\n`;
    const response = head + 'x'.repeat(length);
    for (let at = 0; at < response.length; at += SEGMENT_BYTES) {
      yield frame(server, ACK, response.slice(at, at + SEGMENT_BYTES));
    }
    yield frame(client, ACK);
  }
  yield* [frame(client, FIN | ACK), frame(server, FIN | ACK), frame(client, ACK)];
}

/** Returns the number of requests in it. */
function writeCapture(file, connections) {
  const fd = openSync(file, 'w');
  writeSync(fd, Buffer.from('d4c3b2a10200040000000000000000000000040001000000', 'hex'));
  let [opened, requests, microseconds] = [0, 0, 0];
  const open = new Set();
  while (opened < connections || open.size > 0) {
    for (; opened < connections && open.size < OPEN_AT_ONCE; opened++) {
      open.add(framesOf(opened));
      requests += requestsOn(opened);
    }
    const records = [];
    for (const frames of open) {
      const { done, value: frame } = frames.next();
      if (done) {
        open.delete(frames);
        continue;
      }
      microseconds += 50;
      const header = [1_700_000_000 + Math.floor(microseconds / 1e6), microseconds % 1e6, frame.length, frame.length];
      records.push(new Uint8Array(Uint32Array.from(header).buffer), frame);
    }
    writeSync(fd, Buffer.concat(records));
  }
  closeSync(fd);
  return requests;
}

/** The shell's `times` gives the CPU time of all of a child's threads. */
function timed(...command) {
  const start = performance.now();
  const options = { encoding: 'utf8', maxBuffer: 2 ** 30 };
  const { status, stdout, stderr } = spawnSync('sh', ['-c', '"$@" && times >&2', 'sh', ...command], options);
  const wall = (performance.now() - start) / 1000;
  if (status !== 0) throw new Error(`${command[0]} failed: ${stderr}`);
  const [user, system] = [...stderr.matchAll(/(\d+)m([\d.]+)s/g)].slice(-2).map(([, min, s]) => min * 60 + Number(s));
  return { wall, cpu: user + system, stdout, stderr };
}

function expectRequests(who, found, expected) {
  if (found !== expected) throw new Error(`${who} found ${found} of ${expected} requests`);
}

function runImport(file, requests) {
  const db = join(mkdtempSync(join(dirname(file), 'db-')), 'conntrace.db');
  const tellPeak = 'data:text/javascript,process.on("exit",()=>console.error("peak",process.resourceUsage().maxRSS))';
  const run = timed(process.execPath, '--import', tellPeak, CLI, 'import', file, '--db', db);
  const store = new Database(db, { readonly: true });
  expectRequests(
    'conntrace',
    store.prepare('SELECT count(*) FROM exchanges WHERE status = 200').pluck().get(),
    requests,
  );
  store.close();
  return { ...run, peakMB: /peak (\d+)/.exec(run.stderr)[1] / 1024 };
}

function runTshark(file, requests) {
  const fields = ['tcp.stream', 'http.request.method', 'http.request.uri'].flatMap((field) => ['-e', field]);
  const run = timed('tshark', '-n', '-r', file, '-Y', 'http.request', '-T', 'fields', ...fields);
  expectRequests('tshark', run.stdout.split('\n').length - 1, requests);
  return run;
}

const medianOf = (runs, figure) => median(runs.map((run) => run[figure]));
const describe = (file, requests) => `${Math.round(statSync(file).size / 2 ** 20)} MB, ${requests} requests`;

export function benchImport() {
  const folder = mkdtempSync(join(tmpdir(), 'conntrace-bench-'));
  try {
    const file = join(folder, 'capture.pcap');
    const requests = writeCapture(file, CONNECTIONS);
    console.log(`A capture of ${describe(file, requests)}, ${CONNECTIONS} connections; medians of ${ROUNDS} rounds`);
    const [ours, theirs] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      ours.push(runImport(file, requests));
      theirs.push(runTshark(file, requests));
    }
    for (const figure of ['wall', 'cpu']) {
      const [us, them] = [medianOf(ours, figure), medianOf(theirs, figure)];
      const ratio = `${(them / us).toFixed(1)} times as fast${figure === 'wall' ? ' (target: 4)' : ''}`;
      console.log(`  ${figure.padEnd(4)}  conntrace ${us.toFixed(2)} s, tshark ${them.toFixed(2)} s: ${ratio}`);
    }

    console.log(`Peak memory, with ${OPEN_AT_ONCE} connections open at once`);
    console.log(`  ${describe(file, requests)}: ${Math.round(medianOf(ours, 'peakMB'))} MB`);
    for (const times of [4, 8]) {
      const more = writeCapture(file, CONNECTIONS * times);
      console.log(`  ${describe(file, more)}: ${Math.round(runImport(file, more).peakMB)} MB`);
    }
  } finally {
    rmSync(folder, { recursive: true });
  }
}
