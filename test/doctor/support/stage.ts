// Real servers, clients and relays on loopback, put together so that one source sees what a story does with them.
import { once } from 'node:events';
import http, { type RequestListener } from 'node:http';
import net, { type AddressInfo, type Socket } from 'node:net';
import { Agent, fetch } from 'undici';
import { createServer, type ServerOptions } from '../../../src/connector/index.js';
import { Tap } from '../../../src/observe/tap/index.js';
import { parseOrigin } from '../../../src/proxy/origin.js';
import { createProxy } from '../../../src/proxy/proxy.js';
import { resolveLimits } from '../../../src/proxy/settings.js';
import type { Recorder } from '../../../src/recorder/recorder.js';

/** Inside the server. */
export const SERVERS = ['connector', 'node'] as const;
/** Inside a Node client. */
export const APPS = ['agent', 'fetch'] as const;
export const OBSERVERS = ['tap', 'capture'] as const;
/** `proxy` is both sides of our proxy, which must not report one incident twice. */
export const EVERYWHERE = [...SERVERS, ...APPS, ...OBSERVERS, 'proxy'] as const;
export type Vantage = (typeof EVERYWHERE)[number];

export const ok: RequestListener = (_, res) => res.end('ok');

interface Listenable {
  listen(port: number, host: string): unknown;
}

export class Stage {
  /** The ports of the servers whose findings count. */
  readonly subjects = new Set<number>();
  readonly #cleanups: (() => unknown)[] = [];

  constructor(
    readonly vantage: Vantage,
    readonly recorder: Recorder,
    readonly host = '127.0.0.1',
  ) {}

  get inServer() {
    return this.vantage === 'connector' || this.vantage === 'node';
  }

  defer(cleanup: () => unknown) {
    this.#cleanups.push(cleanup);
  }

  async strike() {
    await Promise.all(this.#cleanups.splice(0).map(async (cleanup) => cleanup()));
  }

  async listen<S extends Listenable>(server: S) {
    const plain = server as unknown as net.Server;
    plain.on('connection', (socket) => this.#own(socket));
    this.defer(() => void plain.close(() => {}));
    await once(plain.listen(0, this.host), 'listening');
    return { server, port: (plain.address() as AddressInfo).port };
  }

  /** The connector, unless it is Node's server that is traced. Neither tells its clients of its idle timeout. */
  async serve(
    handler: RequestListener = ok,
    options: ServerOptions = {},
  ): Promise<{ server: http.Server; port: number }> {
    if (this.vantage === 'node') return this.serveNode(handler, options);
    const recorder = this.vantage === 'connector' ? this.recorder : undefined;
    const server = createServer({ useKeepAliveResponseHeader: false, ...options, recorder }, handler);
    return this.listen(server as unknown as http.Server);
  }

  async serveNode(handler: RequestListener, options: ServerOptions & http.ServerOptions = {}) {
    const { keepAliveTimeout = 60_000, maxKeepAliveRequests = 0, ...rest } = options;
    const server = http.createServer({ keepAliveTimeout, ...rest }, (req, res) => {
      if (res.shouldKeepAlive && !maxKeepAliveRequests) res.setHeader('Connection', 'keep-alive');
      handler(req, res);
    });
    server.maxRequestsPerSocket = maxKeepAliveRequests;
    // Where Node adds a second to its timeout and lets it be changed, the stories need not wait for that.
    Object.assign(server, { keepAliveTimeoutBuffer: 0 });
    return this.listen(server);
  }

  /** Puts the source in front of `port`, and gives the port to connect to. */
  async watch(port: number, limits = {}) {
    const { host } = this;
    this.subjects.add(port);
    if (this.vantage === 'tap') {
      const tap = new Tap({ host, port }, this.recorder);
      this.defer(() => tap.close());
      return (await this.listen(tap.server)).port;
    }
    if (this.vantage === 'proxy') {
      const upstream = { origin: parseOrigin(`http://${host}:${port}`, 'upstream'), limits: resolveLimits(limits) };
      const front = await this.listen(createProxy({ upstream, server: { recorder: this.recorder } }));
      this.subjects.add(front.port);
      return front.port;
    }
    return port;
  }

  /** A server, and the source in front of it. */
  async front(handler?: RequestListener, options?: ServerOptions) {
    return this.watch((await this.serve(handler, options)).port);
  }

  /**
   * A network between the client and `port`. A source that is not in the server sits on the client's side of it.
   * With `finMeetsRequest`, the server's FIN is under way until the client has sent its second request.
   */
  async across(port: number, { delayMs = 0, forgetAfterMs = Infinity, finMeetsRequest = false }) {
    const relay = net.createServer({ allowHalfOpen: true, noDelay: true }, (near) => {
      const far = this.#own(net.connect({ port, host: this.host, allowHalfOpen: true, noDelay: true }));
      let lastByteAt = Infinity;
      let requests = 0;
      near.on('data', () => requests++);
      const pass = (from: Socket, to: Socket) => {
        const passFin = () => setTimeout(() => to.end(), delayMs);
        if (finMeetsRequest && from === far)
          far.on('end', () => (requests > 1 ? passFin() : near.once('data', passFin)));
        else from.on('end', passFin);
        from.on('data', (chunk) => {
          if (performance.now() - lastByteAt > forgetAfterMs) return void from.resetAndDestroy();
          lastByteAt = performance.now();
          setTimeout(() => to.write(chunk), delayMs);
        });
      };
      pass(near, far);
      pass(far, near);
    });
    const { port: near } = await this.listen(relay);
    if (!this.inServer) return this.watch(near);
    this.subjects.add(port);
    return near;
  }

  /** A pool of connections: undici's where `fetch` is traced, or else an http.Agent. */
  client(port: number, options: http.AgentOptions & { bodyTimeout?: number } = {}) {
    const { host = this.host, maxSockets, timeout = 60_000, bodyTimeout } = options;
    const agent = new http.Agent({ keepAlive: true, ...options });
    const dispatcher = new Agent({ connections: maxSockets, keepAliveTimeout: timeout, bodyTimeout });
    const close = () => {
      agent.destroy();
      return dispatcher.destroy();
    };
    this.defer(close);

    /** Resolves at the response's head. */
    const open = async (path = '/', { method = 'GET', headers = {}, body = undefined as string | undefined } = {}) => {
      const url = `http://${host}:${port}${path}`;
      if (this.vantage === 'fetch') {
        const response = await fetch(url, { method, headers, body, dispatcher });
        // An unread response that is collected gives its socket back.
        this.defer(() => response);
        return { status: response.status, body: (response.body ?? []) as AsyncIterable<Uint8Array> };
      }
      const request = http
        .request(url, { agent, method, headers })
        .end(body)
        .on('error', () => {});
      const [response] = (await once(request, 'response')) as [http.IncomingMessage];
      return { status: response.statusCode!, body: response.on('error', () => {}) };
    };
    /** Resolves with the status once the body is read, or with 'failed'. */
    const call = async (...request: Parameters<typeof open>) => {
      try {
        const { status, body } = await open(...request);
        for await (const _ of body);
        // Both pools take a socket back a moment after its response has ended.
        await new Promise(setImmediate);
        return status;
      } catch {
        return 'failed';
      }
    };
    return { open, call, close };
  }

  /** A socket that sends what it is told to, and discards what comes. */
  async connect(port: number, { allowHalfOpen = false } = {}) {
    const socket = this.#own(net.connect({ port, host: this.host, allowHalfOpen, noDelay: true }));
    await once(socket, 'connect');
    return socket.resume();
  }

  #own(socket: Socket) {
    this.defer(() => socket.destroy());
    return socket.on('error', () => {});
  }
}

export const get = (path = '/', more = '') => `GET ${path} HTTP/1.1\r\nHost: test\r\n${more}\r\n`;
export const post = (length: number, more = '') =>
  `POST /upload HTTP/1.1\r\nHost: test\r\nContent-Length: ${length}\r\n${more}\r\n`;

export const closed = (socket: Socket) =>
  new Promise((resolve) => (socket.closed ? resolve(true) : socket.on('close', resolve)));

export async function inTurn(count: number, step: (index: number) => unknown) {
  for (let index = 0; index < count; index++) await step(index);
}

export const atOnce = <T>(count: number, step: (index: number) => Promise<T>) =>
  Promise.all(Array.from({ length: count }, (_, index) => step(index)));
