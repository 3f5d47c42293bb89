// Real programs under `conntrace run`. Each one's first comment gives the right answer.
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/diagnose.js';
import { runCli } from '../support/cli.js';
import { readDb, tempDb } from '../support/recording.js';

const cwd = fileURLToPath(new URL('incidents/', import.meta.url));

async function examine(program: string, env = {}) {
  const db = tempDb();
  await runCli(['run', '--db', db, '--service', program, '--', process.execPath, `${program}.mjs`], { cwd, env });
  return { db, ...readDb(db).query((store) => diagnose(store)) };
}

test.concurrent('a handler that destroys sockets gives one error, with its line', async () => {
  const { db, findings, checked } = await examine('handler-drops');
  expect(checked).toMatchObject({ connections: 8, requests: 40 });
  expect(findings).toMatchObject([
    { rule: 'failed_requests', severity: 'error', service: 'handler-drops', count: 8, failedRequests: 8 },
  ]);
  expect(findings[0].summary).toMatch(/^8 requests .* destroyed their sockets, at handler-drops\.mjs:11\./);
  expect((await runCli(['doctor', '--db', db, '--fail-on', 'error'])).code).toBe(1);
});

test.concurrent('an exit on SIGTERM is found with its requests in flight', async () => {
  const { findings } = await examine('sigterm-exit');
  expect(findings).toMatchObject([
    { rule: 'exit_in_flight', severity: 'error', fix: expect.stringContaining('On SIGTERM, call server.close()') },
  ]);
  expect(findings[0].summary).toMatch(
    /exited on SIGTERM with 4 requests in flight .* process\.exit\(0\) at sigterm-exit\.mjs:10\./,
  );
});

test.concurrent('a client that reuses a connection after blocking its event loop has itself to blame', async () => {
  const { findings } = await examine('blocked-client', { CONNTRACE_STALL_AFTER: '2s' });
  expect(findings).toMatchObject([{ rule: 'event_loop_blocked', severity: 'error', failedRequests: 1 }]);
  expect(findings[0].summary).toMatch(
    /blocked-client, the client, .* lay unread .* agent\.timeout \(500 ms\) fell due/,
  );
});

test.concurrent('a server that takes a half-close for an abort is found, and one that allows it is not', async () => {
  const [strict, lenient] = await Promise.all([examine('half-close'), examine('half-close', { ALLOW: '1' })]);
  expect(strict.findings).toMatchObject([
    { rule: 'half_close_dropped', fix: expect.stringContaining('server.httpAllowHalfOpen') },
  ]);
  expect(strict.checked).toMatchObject({ connections: 5, requests: 5 });
  expect(lenient).toMatchObject({ requests: { failed: 0, cancelled: 0 }, checked: { requests: 5 } });
});

test.concurrent('a client that pings too often is told so by its GOAWAY', async () => {
  const { findings } = await examine('too-many-pings');
  expect(findings).toMatchObject([{ rule: 'goaway', severity: 'error', count: 3, failedRequests: 3 }]);
  expect(findings[0].summary).toMatch(/sent GOAWAY ENHANCE_YOUR_CALM "too_many_pings" .* the client sent \d+ pings/);
});

test.concurrent('a call that is lost to a ping timeout is put down to the blocked server', async () => {
  const { findings } = await examine('blocked-past-ping', { CONNTRACE_STALL_AFTER: '1s' });
  expect(findings).toMatchObject([{ rule: 'event_loop_blocked', severity: 'error', failedRequests: 1 }]);
  expect(findings[0].summary).toMatch(/the server, .* gave up waiting for the answer to its ping/);
});

test.concurrent('a WebSocket message over the limit is found by its close code', async () => {
  const { findings } = await examine('websocket-too-big');
  expect(findings).toMatchObject([
    { rule: 'websocket_closed', count: 3, summary: expect.stringContaining('code 1009, message too big') },
  ]);
});

test.concurrent.for([
  ['h2-session-leak', 'connection_leak', /had 25 HTTP\/2 sessions .* all opened at h2-session-leak\.mjs:19\./],
  ['raw-socket-holds-exit', 'holds_process', /1 tcp socket .* opened at raw-socket-holds-exit\.mjs:16, kept its/],
] as const)('%s gives %s, with the line that opened it', async ([program, rule, summary]) => {
  const { db } = await examine(program);
  const { findings } = readDb(db).query((store) => diagnose(store, { stuckAfterMs: 1000 }));
  expect(findings).toMatchObject([{ rule, summary: expect.stringMatching(summary) }]);
});
