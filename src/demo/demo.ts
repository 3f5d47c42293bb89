import type { AddressInfo } from 'node:net';
import { createServer, type Server } from '../connector/index.js';
import { formatEndpoint } from '../model/format.js';
import type { Address } from '../model/values.js';
import { createProxy, parseOrigin, resolveLimits } from '../proxy/index.js';
import type { Recorder } from '../recorder/recorder.js';
import { demoApp } from './app.js';
import { DemoClient } from './client.js';
import { puzzle, SCENES, type ServerName, type Stage } from './scenes.js';

const PATIENT = { connectionTimeout: 3_600_000 };
const HASTY = { connectionTimeout: 1500, keepAliveTimeout: 1000, maxKeepAliveRequests: 10 };
const ANY_PORT: Address = { host: '127.0.0.1', port: 0 };

/** The demo's servers, and the clients that visit them. */
export class Demo implements Stage {
  readonly #servers = new Map<ServerName, Server>();
  readonly #clients: DemoClient[] = [];

  /** Resolves with the URL of the server that visitors may use, which is the one on `address`. */
  async start(
    recorder: Recorder,
    address: Address,
    listen: (server: Server, address: Address) => Promise<unknown>,
  ): Promise<string> {
    const add = (name: ServerName, server: Server, where: Address): Promise<unknown> => {
      // The recording has a handler's error; on the terminal it would look like a fault of ours.
      this.#servers.set(
        name,
        server.on('handlerError', () => {}),
      );
      return listen(server, where);
    };
    const shared = { recorder, drainTimeout: 100 };
    await add('patient', createServer({ ...shared, ...PATIENT }, demoApp), address);
    await add('hasty', createServer({ ...shared, ...HASTY }, demoApp), ANY_PORT);

    const { host, port } = this.#addressOf('patient');
    const url = `http://${formatEndpoint({ address: host, port })}`;
    const upstream = { origin: parseOrigin(url, 'upstream'), limits: resolveLimits({}) };
    await add('proxy', createProxy({ upstream, server: shared }), ANY_PORT);
    return url;
  }

  async connect(server: ServerName, allowHalfOpen?: boolean): Promise<DemoClient> {
    const client = await DemoClient.connect(this.#addressOf(server), allowHalfOpen);
    this.#clients.push(client);
    return client;
  }

  /** Plays every scene once. Resolves with the client ports of the puzzle's two connections. */
  async play(): Promise<{ kept: number; dropped: number }> {
    await Promise.all(SCENES.map((scene) => scene(this)));
    const { kept, dropped } = await puzzle(this);
    return { kept: kept.port, dropped: dropped.port };
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.#servers.values(), (server) => new Promise((resolve) => server.close(resolve))));
    for (const { socket } of this.#clients) socket.destroy();
  }

  /** Where a client on this machine finds it. */
  #addressOf(server: ServerName): Address {
    const { address, port } = this.#servers.get(server)!.address() as AddressInfo;
    return { host: address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address, port };
  }
}
