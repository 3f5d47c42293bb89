// Two cluster workers behind one port, a child process in another folder, and a worker thread.
const { execFileSync } = require('node:child_process');
const cluster = require('node:cluster');
const { once } = require('node:events');
const http = require('node:http');
const { tmpdir } = require('node:os');
const { Worker } = require('node:worker_threads');

async function primary() {
  execFileSync(process.execPath, [require.resolve('./once.cjs')], { cwd: tmpdir() });
  await once(new Worker('', { eval: true }), 'exit');
  const [[{ port }]] = await Promise.all([once(cluster.fork(), 'listening'), once(cluster.fork(), 'listening')]);
  const pids = new Set();
  while (pids.size < 2) {
    const [response] = await once(http.get({ host: '127.0.0.1', port, agent: false }), 'response');
    pids.add(Number(response.resume().headers.pid));
  }
  console.log('workers', JSON.stringify([...pids]));
  cluster.disconnect();
}

if (cluster.isPrimary) void primary();
else http.createServer((req, res) => res.setHeader('pid', process.pid).end()).listen(0, '127.0.0.1');
