// A proxy in this process, in front of a server that each test writes.
import { once } from 'node:events';
import http, { type IncomingMessage, type RequestListener, type RequestOptions } from 'node:http';
import net, { type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { afterAll, beforeAll, expect, vi } from 'vitest';
import type { WaitingState } from '../../src/model/terms.js';
import type { Connection } from '../../src/model/views.js';
import { parseOrigin } from '../../src/proxy/origin.js';
import { createProxy, type ProxyOptions } from '../../src/proxy/proxy.js';
import { resolveLimits, type UpstreamLimits, type UpstreamSettings } from '../../src/proxy/settings.js';
import type { RecorderOptions } from '../../src/recorder/options.js';
import { startCli } from '../support/cli.js';
import { listenOnLoopback, rawClient } from '../support/raw-client.js';
import { PATIENCE, readDb, startRecording, type Recording } from '../support/recording.js';

export interface Setup extends Omit<ProxyOptions, 'upstream'> {
  limits?: Partial<UpstreamLimits>;
  upstream?: Partial<UpstreamSettings>;
  /** What comes before the upstream's address in its URL. */
  prefix?: string;
}

const STUCK_MS = 300;

export const OK = 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok';
export const get = (path = '/', headers = '') => `GET ${path} HTTP/1.1\r\nHost: shop.test\r\n${headers}\r\n`;
export const eventually = <T>(check: () => T) => vi.waitFor(check, { ...PATIENCE, interval: 100 });

/** Calls `onHead` for each request head that comes, numbered from 1 over all connections. It skips no bodies. */
export function scripted(onHead: (socket: Socket, number: number) => unknown) {
  let heads = 0;
  const server = net.createServer({ noDelay: true }, (socket) => {
    let text = '';
    let answered = 0;
    socket.on('data', (bytes) => {
      text += bytes.toString('latin1');
      upstream.received += bytes.toString('latin1');
      const complete = text.match(/ HTTP\/1\.1\r\n(?:.+\r\n)*\r\n/g)?.length ?? 0;
      for (; answered < complete; answered++) onHead(socket, ++heads);
    });
  });
  const upstream = Object.assign(server, { received: '' });
  return upstream;
}

/** One recording for the file. Every server is closed when the file's tests have ended. */
export function useProxies(options?: RecorderOptions) {
  let recording: Recording;
  const cleanups: (() => unknown)[] = [];
  beforeAll(async () => void (recording = await startRecording(options)));
  afterAll(async () => {
    for (const cleanup of cleanups) cleanup();
    await recording.stop();
  });

  function serve(server: Server) {
    server.on('connection', (socket) => cleanups.push(() => socket.destroy()) && socket.on('error', () => {}));
    cleanups.push(() => server.close());
    return listenOnLoopback(server);
  }

  /** `behind` is a server, a node:http handler, or a port. */
  return async function proxyTo(behind: Server | RequestListener | number, setup: Setup = {}) {
    const { limits = {}, upstream, prefix = 'http://', server, ...rest } = setup;
    const upstreamPort =
      typeof behind === 'number'
        ? behind
        : await serve(behind instanceof net.Server ? behind : http.createServer({ keepAliveTimeout: 0 }, behind));
    const origin = parseOrigin(`${prefix}127.0.0.1:${upstreamPort}`, 'upstream');
    const proxy = createProxy({
      upstream: { origin, limits: resolveLimits({ upstreamIdleTimeout: -1, ...limits }), ...upstream },
      server: { recorder: recording.recorder, ...server },
      ...rest,
    });
    const port = await serve(proxy);

    const ours = () =>
      recording
        .list({ port: upstreamPort, role: ['client'] })
        .filter(({ server }) => server.port === upstreamPort)
        .reverse();
    const upstreams = () => ours().map(({ id }) => recording.show(id));
    const reaches = (index: number, check: (connection: Connection) => void) =>
      eventually(() => {
        const timeline = recording.show(ours()[index]!.id);
        check(timeline);
        return timeline;
      });

    return {
      proxy,
      port,
      upstreamPort,
      recording,
      upstreams,
      /** The upstream connections in the order in which they were opened, from 0. */
      closed: (index = 0) => reaches(index, ({ close }) => expect(close).not.toBeNull()),
      waiting: (state: WaitingState, index = 0) => reaches(index, ({ waiting }) => expect(waiting?.state).toBe(state)),
      /** The first one, once it has been in `state` for a while. */
      stuck: (state: WaitingState) =>
        reaches(0, ({ waiting }) => expect(waiting!.waitedMs > STUCK_MS && waiting!.state).toBe(state)),
      /** A client connection that has sent `text`. */
      async send(text: string, how?: { allowHalfOpen: boolean }) {
        const client = await rawClient(port, how);
        client.send(text);
        return client;
      },
      fetch: (path = '/', more: RequestOptions = {}, body?: string | Buffer) => request(port, path, more, body),
    };
  };
}

/** A port that refuses connections, and that no other test can take: a client socket has it. */
export async function refusingPort() {
  const server = net.createServer((socket) => socket.unref()).unref();
  const { socket, port } = await rawClient(await listenOnLoopback(server));
  socket.unref();
  return port;
}

export async function request(port: number, path: string, more: RequestOptions = {}, body?: string | Buffer) {
  const sent = http.request({ host: '127.0.0.1', port, path, agent: false, ...more }).end(body);
  const [res] = (await once(sent, 'response')) as [IncomingMessage];
  const bytes = await buffer(res);
  return { status: res.statusCode, headers: res.headers, trailers: res.trailers, bytes, text: bytes.toString() };
}

/** Answers with what it was sent, as JSON. */
export const mirror: RequestListener = async (req, res) => {
  const body = await buffer(req).then(String, () => undefined);
  res.end(JSON.stringify({ method: req.method, url: req.url, headers: req.headers, trailers: req.trailers, body }));
};

export async function mirrored(client: { until(wanted: RegExp): Promise<string> }) {
  const text = await client.until(/"body":.*\}$/);
  return JSON.parse(text.slice(text.indexOf('{')));
}

/** The built command, once it listens. */
export async function startProxyCommand(upstream: string, flags: string[] = [], env: NodeJS.ProcessEnv = {}) {
  const cli = startCli(['proxy', '--listen', '0', '--upstream', upstream, ...flags], { env });
  const [, port] = await cli.said(/Proxying https?:\/\/127.0.0.1:(\d+)/);
  return { ...cli, ...readDb(join(cli.cwd, 'conntrace.db')), port: Number(port) };
}
