import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { readDb, tempDb } from '../support/recording.js';

test('the Fastify example serves, records its route, and stops cleanly', async () => {
  const db = tempDb();
  const child = spawn(process.execPath, [fileURLToPath(new URL('../../examples/fastify.js', import.meta.url))], {
    env: { ...process.env, PORT: '0', CONNTRACE_DB: db },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const [url] = /http:\S+/.exec(String((await once(child.stdout, 'data'))[0]))!;
  expect(await (await fetch(url)).json()).toEqual({ id: '7' });

  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([0, null]);
  expect((await readDb(db).closed()).exchanges).toMatchObject([{ route: '/users/:id', status: 200 }]);
});
