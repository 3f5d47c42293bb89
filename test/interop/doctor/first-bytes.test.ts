// Real load balancers, servers and clients that disagree on how a connection begins.
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { diagnose } from '../../../src/doctor/diagnose.js';
import { createAjpServer, createServer } from '../../../src/index.js';
import { startProgram } from '../../observe/node/harness.js';
import { listenOnLoopback } from '../../support/raw-client.js';
import { PATIENCE, tempDir, type readDb } from '../../support/recording.js';
import { startTapping, type Tapping } from '../../support/tap.js';
import { TLS } from '../../support/tls.js';
import { startRedis } from '../support/databases.js';
import { startHaproxy } from '../support/haproxy.js';
import { startNginx } from '../support/nginx.js';

const PROGRAM = fileURLToPath(new URL('misdirected.mjs', import.meta.url));
const OK = 'return 200 ok;';
const TRIES = 3;

// Each daemon has a listener that ends it with this process.
process.setMaxListeners(100);

let tapping: Tapping;
let nginx: Record<'plain' | 'secure' | 'proxied' | 'proxiedSecure' | 'http2', number>;
const running: { stop(): unknown }[] = [];

async function portOf(starting: Promise<{ port: number; stop(): unknown }>) {
  const daemon = await starting;
  running.push(daemon);
  return daemon.port;
}

function listen(server: Parameters<typeof listenOnLoopback>[0] & { close(): unknown }) {
  running.push({ stop: () => void server.close() });
  return listenOnLoopback(server);
}

beforeAll(async () => {
  const pem = join(tempDir(), 'server.pem');
  writeFileSync(pem, TLS.server.cert + TLS.server.key);
  const certificate = `ssl_certificate ${pem}; ssl_certificate_key ${pem};`;
  const listens = {
    plain: '',
    secure: 'ssl',
    proxied: 'proxy_protocol',
    proxiedSecure: 'ssl proxy_protocol',
    http2: 'http2',
  };
  const started = Object.entries(listens).map(async ([name, how]) => [
    name,
    await portOf(startNginx(OK, certificate, how)),
  ]);
  nginx = Object.fromEntries(await Promise.all(started));
  tapping = await startTapping();
});
afterAll(() => Promise.all([tapping, ...running].map((each) => each?.stop())));

const attempt = (program: string, ...args: string[]) => new Promise((resolve) => execFile(program, args, resolve));

async function curl(url: string, ...flags: string[]) {
  for (let left = TRIES; left > 0; left--) await attempt('curl', '-sk', '--noproxy', '*', '-m', '20', ...flags, url);
}

/** Visits `port` through an HAProxy that relays bytes, with a header first. */
async function throughHaproxy(scheme: string, port: number, sends: string) {
  const front = await portOf(startHaproxy(`mode tcp\nserver app 127.0.0.1:${port} ${sends}`));
  await curl(`${scheme}://127.0.0.1:${front}/`);
}

/** "rule: summary fix" for each finding about a port, once that many of its connections have closed. */
async function findings(db: ReturnType<typeof readDb>, port: number, closed = TRIES) {
  await vi.waitFor(() => expect(db.list({ port }).filter(({ close }) => close)).toHaveLength(closed), PATIENCE);
  const found = db.query((store) => diagnose(store, { port }).findings);
  return found.map(({ rule, summary, fix }) => `${rule}: ${summary} ${fix}`);
}

const saying = (pattern: RegExp) => [expect.stringMatching(pattern)];
const UNEXPECTED = /^proxy_protocol: .* began 3 connections with a PROXY protocol header.* not expect/;

/** A port of its own for a server that tests share, so that the doctor sees a server of its own. */
async function alias(port: number) {
  return portOf(startHaproxy(`mode tcp\nserver app 127.0.0.1:${port}`));
}

async function tapped(port: number) {
  const own = await alias(port);
  return { own, tap: await tapping.tap(own) };
}

describe.each(['send-proxy', 'send-proxy-v2'])("HAProxy's %s", (sends) => {
  test.each([
    ['http', 'plain'],
    ['https', 'secure'],
  ] as const)('is named by the tap before an nginx for %s that does not expect it', async (scheme, name) => {
    const { own, tap } = await tapped(nginx[name]);
    await throughHaproxy(scheme, tap, sends);
    expect(await findings(tapping, own)).toEqual(saying(UNEXPECTED));
  });

  test.each([
    ['http', 'proxied'],
    ['https', 'proxiedSecure'],
  ] as const)('is read before an nginx for %s that expects it, and missed where it lacks', async (scheme, name) => {
    const { own, tap } = await tapped(nginx[name]);
    await throughHaproxy(scheme, tap, sends);
    expect(await findings(tapping, own)).toEqual([]);
    const [{ id, transport }] = tapping.list({ port: own });
    expect(tapping.list({ port: own, client: transport!.proxy!.client }).map((each) => each.id)).toEqual([id]);

    await curl(`${scheme}://127.0.0.1:${tap}/`);
    expect(await findings(tapping, own, 2 * TRIES)).toEqual(saying(/^proxy_protocol: .*probably expects a PROXY/));
  });

  test.each(['http', 'https'])('is named by the connector for %s', async (scheme) => {
    const options = { recorder: tapping.recorder, tls: scheme === 'https' ? TLS.server : undefined };
    const port = await listen(createServer(options, (_, response) => response.end()));
    await throughHaproxy(scheme, port, sends);
    expect
      .soft(await findings(tapping, port))
      .toEqual(saying(/^proxy_protocol: .* 3 connections .*:\d+ does not expect/));
    await curl(`${scheme}://127.0.0.1:${port}/`);
    await expect.poll(() => tapping.list({ port, status: { from: 200, to: 200 } }).length).toBe(TRIES);
  });

  test("is named in Node's http server, and suspected in its https server", async () => {
    const program = startProgram([PROGRAM], { input: JSON.stringify({ tls: TLS.server }) });
    running.push(program);
    const [plain, secure, http2] = await program.printed('ports');
    await Promise.all([
      throughHaproxy('http', plain, sends),
      throughHaproxy('https', secure, sends),
      throughHaproxy('http', http2, sends),
    ]);
    expect
      .soft(await findings(program, http2))
      .toEqual(saying(/^wrong_protocol: .*speaks HTTP\/2.*PROXY protocol header/));
    expect(await findings(program, plain)).toEqual(saying(UNEXPECTED));
    expect
      .soft(await findings(program, secure))
      .toEqual(saying(/^proxy_protocol: .*neither TLS nor HTTP.*probably sends a PROXY/));
  });
});

describe('a client at the wrong port', () => {
  const wrong = (client: string, server: string) =>
    saying(new RegExp(`^wrong_protocol: .* spoke ${client}.*, but .* speaks ${server}`));
  const greeter = (greeting: string) =>
    listen(
      net.createServer((socket) =>
        socket
          .on('error', () => {})
          .resume()
          .end(greeting),
      ),
    );

  test.each([
    ['secure', [], 'HTTP/1', 'TLS'],
    ['http2', [], 'HTTP/1', 'HTTP/2'],
    ['plain', ['--http2-prior-knowledge'], 'HTTP/2', 'HTTP/1'],
  ] as const)("is named by the tap before nginx's %s port", async (name, flags, client, server) => {
    const { own, tap } = await tapped(nginx[name]);
    await curl(`http://127.0.0.1:${tap}/`, ...flags);
    expect(await findings(tapping, own)).toEqual(wrong(client, server));
  });

  test('is suspected where Redis hangs up on it, and serves others', async () => {
    const port = await portOf(startRedis());
    const tap = await tapping.tap(port);
    await attempt('redis-cli', '-p', String(tap), 'ping');
    await curl(`http://127.0.0.1:${tap}/`, '-d', 'a');
    expect
      .soft(await findings(tapping, port, TRIES + 1))
      .toEqual(saying(/^wrong_protocol: .*probably speaks Redis.*other conn/));
  });

  test('is named by the connector', async () => {
    const options = { recorder: tapping.recorder };
    const [http, ajp] = await Promise.all([
      listen(createServer(options, () => {})),
      listen(createAjpServer({ ...options, secret: 'test' }, () => {})),
    ]);
    await attempt('redis-cli', '-p', String(http), 'ping');
    await attempt('psql', `host=127.0.0.1 port=${http} gssencmode=disable sslmode=require`, '-w');
    expect((await findings(tapping, http, 2)).sort()).toEqual([
      ...wrong('PostgreSQL', 'HTTP/1'),
      ...wrong('Redis', 'HTTP/1'),
    ]);
    await curl(`http://127.0.0.1:${ajp}/`);
    expect(await findings(tapping, ajp)).toEqual(wrong('HTTP/1', 'AJP'));
  });

  test('is named in a Node client', async () => {
    const [ssh, smtp] = await Promise.all(['SSH-2.0-OpenSSH_9.2\r\n', '220 mail.test ESMTP\r\n'].map(greeter));
    const http1 = await alias(nginx.plain);
    const urls = [
      ['http2', `http://127.0.0.1:${http1}`],
      ['get', `http://127.0.0.1:${ssh}/`],
      ['fetch', `http://127.0.0.1:${smtp}/`],
      ['fetch', `http://127.0.0.1:${nginx.secure}/`],
      ['get', `http://127.0.0.1:${nginx.http2}/`],
      ...Array.from({ length: TRIES }, () => ['get', `http://127.0.0.1:${nginx.proxied}/`]),
      ...Array.from({ length: TRIES }, () => ['get', `https://127.0.0.1:${nginx.proxiedSecure}/`]),
    ];
    const program = startProgram([PROGRAM], { input: JSON.stringify({ urls, redis: nginx.plain }) });
    expect(await program.exited).toMatchObject({ code: 0, stderr: '' });
    expect(await findings(program, ssh, 1)).toEqual(wrong('HTTP/1', 'SSH'));
    expect(await findings(program, smtp, 1)).toEqual(wrong('HTTP/1', 'SMTP'));
    expect(await findings(program, nginx.secure, 1)).toEqual(wrong('HTTP/1', 'TLS'));
    expect(await findings(program, nginx.http2, 1)).toEqual(wrong('HTTP/1', 'HTTP/2'));
    expect(await findings(program, nginx.plain, 1)).toEqual(wrong('Redis', 'HTTP/1'));
    expect(await findings(program, http1, 1)).toEqual(wrong('HTTP/2', 'another protocol'));
    for (const port of [nginx.proxied, nginx.proxiedSecure])
      expect(await findings(program, port)).toEqual(saying(/^proxy_protocol: .*served none.*--haproxy-protocol/));
  });
});
