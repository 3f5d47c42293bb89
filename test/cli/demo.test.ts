// The main job as a new user does it: start the demo, visit it, and ask why.
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { runCli, startCli } from '../support/cli.js';
import { spansThatJaegerHides } from '../support/jaeger-ui.js';
import { startCollector } from '../support/otlp.js';
import { rawClient } from '../support/raw-client.js';
import { readDb } from '../support/recording.js';

const collector = await startCollector();
const demo = startCli(['demo', '--no-shop', '--listen', '0', '--dashboard', '0', '--otlp', collector.url]);
const recording = readDb(join(demo.cwd, 'conntrace.db'));
const ask = async (...args) => (await runCli(args, { cwd: demo.cwd })).stdout;
let dashboard, port;

beforeAll(async () => {
  [, dashboard] = await demo.said(/Dashboard: +(\S+)/);
  port = Number((await demo.said(/Demo server: +http:\/\/127\.0\.0\.1:(\d+)/))[1]);
  await demo.said(/Ctrl-C/);
});
afterAll(async () => {
  await demo.stop('SIGKILL');
  await collector.stop();
});

describe.concurrent('the demo', () => {
  test('explains the puzzle of 200 and 400', () => {
    expect(demo.output.stdout).toMatch(/200 on \S+\n.*it is idle after request 1, and kept alive/);
    expect(demo.output.stdout).toMatch(/400 on \S+\n.*because status 400 is one that drops the connection/);
    expect(demo.output.stderr).toBe('');
  });

  test('closes connections for many reasons', async ({ expect }) => {
    const causes = [
      'client_closed',
      'keep_alive_timeout',
      'max_keep_alive_requests',
      'header_timeout',
      'handler_error',
    ];
    await expect.poll(() => recording.list().map(({ close }) => close?.cause)).toEqual(expect.arrayContaining(causes));
  });

  test('leaves connections open for different reasons', async () => {
    const states = JSON.parse(await ask('open', '--json')).map(({ waiting }) => waiting.state);
    expect(states).toEqual(
      expect.arrayContaining(['idle_keep_alive', 'in_handler', 'streaming', 'write_blocked', 'reading_body']),
    );
  });

  test('has a 502, for which `show` names the upstream connection that failed', async () => {
    const [{ id }] = recording.list({ status: { from: 502, to: 502 } });
    expect(await ask('show', id)).toMatch(/Upstream of 2 requests: .*\n.*before request 2 was answered/);
  });

  test('gives the doctor several things to find', async () => {
    const rules = JSON.parse(await ask('doctor', '--json')).map(({ rule }) => rule);
    expect(rules).toEqual(expect.arrayContaining(['keep_alive_race', 'header_too_large', 'tls_on_plain_port']));
  });

  test('exports a span for each connection that is stuck', async ({ expect }) => {
    const waits = ['waiting: in_handler', 'waiting: reading_body', 'waiting: write_blocked'];
    await expect.poll(() => collector.spans.map(({ name }) => name)).toEqual(expect.arrayContaining(waits));
  });

  test("shows a visitor's connection in the dashboard", async () => {
    const client = await rawClient(port);
    client.send('GET /visit HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n');
    const { id } = await recording.closed(({ lastRequest }) => lastRequest?.path === '/visit');
    const timeline = await (await fetch(`${dashboard}/api/connections/${id}`)).json();
    expect(timeline.close.explanation).toBe(
      'The server closed it after request 1, because the request said "Connection: close".',
    );
  });
});

test('a taken port is an error that names it', async () => {
  const { code, stderr } = await runCli(['demo', '--listen', String(port), '--dashboard', '0']);
  expect([code, stderr]).toEqual([1, `conntrace: Cannot listen on 127.0.0.1:${port}: that port is taken.\n`]);
});

test('SIGTERM stops it, and every connection has its close', async () => {
  expect(await demo.stop()).toMatchObject({ code: 0, stderr: '' });
  expect(recording.list({ state: ['open'] })).toEqual([]);
  expect(recording.list({ cause: ['process_exited', 'unknown'] })).toEqual([]);
  expect(recording.list({ path: '/report' })).toMatchObject([{ close: { cause: 'server_shutdown' } }]);
});

test("Jaeger's UI would draw every span, and the names tell the causes", () => {
  const names = collector.spans.map(({ name }) => name).filter((name) => name.startsWith('connection'));
  expect(names).toHaveLength(recording.list().length);
  expect(names).toContain('connection: header_too_large');
  expect(spansThatJaegerHides(collector.spans)).toEqual([]);
});
