import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { startDashboardThread } from '../../src/api/thread.js';
import { startNode } from '../support/cli.js';
import { startRecording, tempDb } from '../support/recording.js';
import { ANY_PORT, send } from './support.js';

test('queries run on another thread than the traffic: they are answered while this one is blocked', async () => {
  const { recorder, stop } = await startRecording({ dashboard: 0 });
  const url = recorder.dashboardUrl!;
  const ask = `Promise.all(['overview', 'findings'].map((name) => fetch('${url}/api/' + name)))
    .then((answers) => console.log(answers.map(({ status }) => status).join()))`;
  expect(execFileSync(process.execPath, ['-e', ask], { encoding: 'utf8', timeout: 50_000 })).toBe('200,200\n');

  await stop();
  await expect(send(url, '/api/status')).rejects.toThrow('ECONNREFUSED');
});

test('a port that is taken is an error that names it, and closing twice is safe', async () => {
  const first = await startDashboardThread({ db: tempDb(), address: ANY_PORT });
  const address = { ...ANY_PORT, port: Number(new URL(first.url).port) };
  await expect(startDashboardThread({ db: tempDb(), address })).rejects.toThrow(
    `Cannot serve the dashboard on 127.0.0.1:${address.port}: the port is in use`,
  );
  await first.close();
  await first.close();
});

test('it keeps no process alive', async () => {
  const thread = new URL('../../dist/api/thread.js', import.meta.url).href;
  const program = `const { startDashboardThread } = await import('${thread}');
    const { url } = await startDashboardThread({ db: 'x.db', address: { host: '127.0.0.1', port: 0 } });
    console.log((await fetch(url + '/api/findings')).ok ? 'answered' : 'failed');`;
  const result = await startNode(['--input-type=module', '-e', program]).exited;
  expect(result).toMatchObject({ code: 0, stdout: 'answered\n', stderr: '' });
});
