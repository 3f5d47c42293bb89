import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { send } from '../../api/support.js';
import { runCli, startCli } from '../../support/cli.js';

test.concurrent('it serves on loopback until it is stopped, and creates no file', async () => {
  const env = { CONNTRACE_DASHBOARD_TOKEN: 'abc' };
  const cli = startCli(['dashboard', '--listen', '0', '--jaeger-url', 'http://127.0.0.1:16686'], { env });
  const [url] = await cli.said(/http:\/\/127\.0\.0\.1:\d+/);
  expect((await send(url, '/api/status')).status).toBe(401);
  const { text } = await send(url, '/api/status', { authorization: 'Bearer abc' });
  expect(JSON.parse(text)).toMatchObject({ recorded: false, jaegerUrl: 'http://127.0.0.1:16686' });
  expect(await cli.stop()).toMatchObject({ code: 0, stderr: '' });
  expect(readdirSync(cli.cwd)).toEqual([]);
});

test.concurrent.each([
  ['0.0.0.0:0', 'CONNTRACE_DASHBOARD_TOKEN'],
  ['somewhere', '--listen must be [HOST:]PORT'],
])('--listen %s is a wrong call', async (address, message) => {
  const { code, stderr } = await runCli(['dashboard', '--listen', address]);
  expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
});
