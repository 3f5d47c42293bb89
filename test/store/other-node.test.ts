// A program on a Node that the installed binding does not serve. CONNTRACE_TEST_NODE names one.
import { expect, test } from 'vitest';
import { CLI, runCli, startNode } from '../support/cli.js';
import { readDb, tempDb } from '../support/recording.js';
import { writerOn } from './support.js';

const REGISTER = new URL('../../dist/register.js', import.meta.url).href;
const PROGRAM = `const http = require('http'), server = http.createServer((req, res) => res.end());
  server.listen(0, '127.0.0.1', () => http.get({ host: '127.0.0.1', port: server.address().port, agent: false },
    (res) => res.resume(server.close())));`;

const node = process.env.CONNTRACE_TEST_NODE;

test('is recorded by its own SQLite without a word, in a file that both Nodes read', async ({ skip }) => {
  skip(!node, 'CONNTRACE_TEST_NODE is not set');
  const db = tempDb();
  const program = startNode(['--import', REGISTER, '-e', PROGRAM], { node, env: { CONNTRACE_DB: db } });
  expect(await program.exited).toMatchObject({ code: 0, stdout: '', stderr: '' });
  const { stdout, stderr } = await runCli(['list', '--json', '--db', db], { node });
  expect([JSON.parse(stdout).length, readDb(db).list().length, stderr]).toEqual([2, 2, '']);
});

test.for([
  ['ERR_DLOPEN_FAILED', /another Node version .* Install a second conntrace/, /rebuild/],
  ['ERR_DLOPEN_DISABLED', /may not load addons.*--no-addons/, /rebuild/],
  ['ENOENT', /never built.*npm rebuild better-sqlite3/, /second/],
])('without a SQLite of its own, %s gets advice that breaks no working install', async ([code, advice, wrong]) => {
  const neither = `process.dlopen = () => { throw Object.assign(new Error(), { code: '${code}' }) };
    process.getBuiltinModule = ((get) => (name) => name === 'node:sqlite' ? undefined : get(name))(process.getBuiltinModule);`;
  const db = tempDb();
  writerOn(db).store.close();
  const { stderr } = await startNode([
    '--import',
    `data:text/javascript,${encodeURIComponent(neither)}`,
    CLI,
    'list',
    '--db',
    db,
  ]).exited;
  expect(stderr).toMatch(advice);
  expect(stderr).not.toMatch(wrong);
});
