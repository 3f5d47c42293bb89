// The tap between real programs.
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, test } from 'vitest';
import { listenOnLoopback } from '../support/raw-client.js';
import { tempDir } from '../support/recording.js';
import { startTapping, to, type Tapping } from '../support/tap.js';
import { CASE_SETTINGS, CASES } from '../support/tomcat/cases.js';
import { play } from '../support/tomcat/play.js';
import { referenceRoutes } from '../support/tomcat/routes.js';
import { startHaproxy } from './support/haproxy.js';
import { startHttpd } from './support/httpd.js';
import { startNginx } from './support/nginx.js';
import { startTomcat, TOMCAT_SECRET, type Tomcat } from './support/tomcat.js';

/** Cases whose true cause the wire does not show, and what the tap says of them instead. A question mark is a guess. */
const SEEN_AS: Record<string, string> = {
  'fifth request is the last': 'response_connection_close',
  'unread body past maxSwallowSize': 'response_connection_close',
  'chunk extension past maxExtensionSize': 'status_drops_connection?',
  'handler throws before commit': 'status_drops_connection?',
  'handler throws after commit': 'server_aborted',
};

let tapping: Tapping;
let tomcat: Tomcat;
const running: { stop(): unknown }[] = [];
beforeAll(async () => {
  [tapping, tomcat] = await Promise.all([startTapping(), startTomcat(CASE_SETTINGS)]);
  await play(CASES[0]!, tomcat.port); // The first request loads classes, and is slow.
});
afterAll(() => Promise.all([tapping, tomcat, ...running].map((each) => each?.stop())));

async function front(starting: Promise<{ port: number; stop(): unknown }>) {
  const daemon = await starting;
  running.push(daemon);
  return `http://127.0.0.1:${daemon.port}`;
}

const runCurl = (...args: string[]) => promisify(execFile)('curl', ['-s', '--noproxy', '*', ...args]);
const curl = (...args: string[]) =>
  runCurl(...args).then(
    ({ stdout }) => stdout,
    (error) => `exit ${error.code}`,
  );

async function tappedNode(handler: http.RequestListener = referenceRoutes, prepare?: (server: http.Server) => void) {
  const server = http.createServer({ keepAliveTimeout: 60_000 }, handler);
  prepare?.(server);
  running.push({ stop: () => server.close() });
  const upstream = await listenOnLoopback(server);
  return { address: `127.0.0.1:${await tapping.tap(upstream)}`, match: to(upstream) };
}

function fileOf(bytes: number) {
  const file = join(tempDir(), 'body');
  writeFileSync(file, Buffer.alloc(bytes, 'x'));
  return `@${file}`;
}

describe('through the tap, Tomcat gives the recorded answer, and the cause is right', () => {
  let port: number;
  beforeAll(async () => void (port = await tapping.tap(tomcat.port)));

  test.concurrent.for(CASES)('$name', async (wireCase, { expect }) => {
    const { answer, clientPort, hangUp } = await play(wireCase, port, { keepOpen: true });
    hangUp();
    expect(answer).toEqual(wireCase.tomcat);

    const { close, exchanges } = await tapping.closed(clientPort);
    const statuses = answer.responses.map((text) => parseInt(text)).filter((status) => status >= 200);
    expect(exchanges.flatMap(({ status }) => status ?? [])).toEqual(statuses);
    const instead = SEEN_AS[wireCase.name];
    const said = close!.cause + (close!.inferred ? '?' : '');
    if (instead) expect(said).toBe(instead);
    // A busy machine can delay the tap's sight of a half-close until it looks like giving up.
    else if (wireCase.send.includes('FIN')) expect(['client_closed', 'client_aborted?']).toContain(said);
    else expect(close!.cause).toBe(wireCase.cause ?? 'client_closed');
  });
});

describe.concurrent('real clients', () => {
  test('curl reuses its connection, and closes it', async ({ expect }) => {
    const { address, match } = await tappedNode();
    expect(await curl(`${address}/`, `${address}/stream`)).toBe('okab');
    expect(await tapping.closed(match)).toMatchObject({ requests: 2, close: { cause: 'client_closed', how: 'fin' } });
  });

  test('curl waits in vain for a 100', async ({ expect }) => {
    const { address, match } = await tappedNode(undefined, (server) => server.on('checkContinue', referenceRoutes));
    const upload = runCurl('-T', '-', '--expect100-timeout', '0.3', `${address}/count`);
    // The body is held back until the tap has seen the head alone, however busy the machine is.
    await tapping.waiting('awaiting_response', match);
    await sleep(150);
    upload.child.stdin!.end('abc');
    expect((await upload).stdout).toBe('3');
    const { events } = await tapping.closed(match);
    expect(events.find(({ type }) => type === 'continue')!.facts).toEqual({ sent: false, tookMs: expect.any(Number) });
  });

  test('curl uploads 20 MB to a 413', async ({ expect }) => {
    const { address, match } = await tappedNode((_, res) =>
      res.writeHead(413, { Connection: 'close', 'Content-Length': 0 }).end(),
    );
    await curl('-H', 'Expect:', '--data-binary', fileOf(20_000_000), address);
    const { exchanges, close } = await tapping.closed(match);
    expect(exchanges).toMatchObject([{ status: 413 }]);
    expect(close!.facts).toMatchObject({ status: 413, unreadBytes: expect.any(Number) });
  });

  test('curl speaks TLS to a plain port', async ({ expect }) => {
    const { address, match } = await tappedNode();
    expect(await curl(`https://${address}`)).toBe('exit 35');
    expect((await tapping.closed(match)).close).toMatchObject({ cause: 'tls_on_plain_port', inferred: false });
  });

  test('nginx’s plain proxy_pass does not keep its connection', async ({ expect }) => {
    const { address, match } = await tappedNode();
    expect(await curl(await front(startNginx(`location / { proxy_pass http://${address}; }`)))).toBe('ok');
    expect(await tapping.closed(match)).toMatchObject({
      protocol: 'http/1.0',
      close: { cause: 'request_connection_close' },
    });
  });

  test('nginx keeps a connection until Tomcat times it out', async ({ expect }) => {
    const upstream = `upstream app { server 127.0.0.1:${await tapping.tap(tomcat.port)}; keepalive 2; }`;
    const location = 'location / { proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; }';
    expect(await curl(`${await front(startNginx(location, upstream))}/bytes/3`)).toBe('xxx');
    const { close } = await tapping.closed(
      ({ protocol, lastRequest }) => protocol === 'http/1.1' && lastRequest?.path === '/bytes/3',
    );
    expect(close).toMatchObject({ cause: 'keep_alive_timeout', by: 'server', inferred: true });
  });

  test('nginx gives up on a silent stream', async ({ expect }) => {
    const { address, match } = await tappedNode((_, res) => res.write('data: a\n\n'));
    await curl(await front(startNginx(`location / { proxy_pass http://${address}; proxy_read_timeout 1s; }`)));
    expect((await tapping.closed(match)).close).toMatchObject({
      cause: 'client_aborted',
      by: 'client',
      state: 'streaming',
    });
  });

  test('HAProxy’s checks are routine, and a real abort stands out', async ({ expect }) => {
    const { address, match } = await tappedNode((req, res) => (req.url === '/cut' ? res.destroy() : res.end()));
    await curl(
      `${await front(startHaproxy(`option httpchk\ntimeout check 30s\nserver app ${address} check inter 500 fall 99`))}/cut`,
    );
    const check = await tapping.closed((each) => match(each) && each.lastRequest?.status === 200);
    const abort = await tapping.closed((each) => match(each) && each.lastRequest?.path === '/cut');
    expect(check.close).toMatchObject({ cause: 'http10_no_keep_alive', routine: true });
    expect(abort.close).toMatchObject({ cause: 'server_aborted', routine: false });
  });

  async function viaHttpd(parameters: string) {
    const port = await tapping.tap(tomcat.ajpPort);
    return front(startHttpd(`ProxyPass / ajp://127.0.0.1:${port}/ ${parameters}`));
  }

  test('httpd uploads over AJP, and holds on to the connection that Tomcat has closed', async ({ expect }) => {
    const url = await viaHttpd(`secret=${TOMCAT_SECRET} ping=5`);
    expect(await curl('--data-binary', fileOf(30_000), `${url}/count`)).toBe('30000');
    const { protocol, exchanges, events, waiting } = await tapping.waiting(
      'half_closed',
      (each) => to(tomcat.ajpPort)(each) && each.lastRequest?.path === '/count',
    );
    expect([protocol, exchanges]).toMatchObject(['ajp/1.3', [{ status: 200, requestBytes: 30_000, responseBytes: 5 }]]);
    expect(events.map(({ type }) => type)).toContain('ping');
    expect(waiting!.explanation).toContain('the server has closed its half (probably idle timeout)');
  });

  test('httpd has the wrong AJP secret', async ({ expect }) => {
    await curl(`${await viaHttpd('secret=wrong')}/secret`);
    const { close } = await tapping.closed(({ lastRequest }) => lastRequest?.path === '/secret');
    expect(close).toMatchObject({ cause: 'ajp_refused', inferred: true });
  });
});
