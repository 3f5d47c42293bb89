import type { AddressInfo } from 'node:net';
import { createServer, type Server } from '../connector/index.js';
import type { Address } from '../model/values.js';
import type { Recorder } from '../recorder/recorder.js';
import { demoApp } from './app.js';
import { DemoClient } from './client.js';
import { puzzle, SCENES, type Stage } from './scenes.js';

const HOUR_MS = 3_600_000;

/** Two servers with the same application, and the clients that visit them. */
export class Demo implements Stage {
  readonly patient: Server;
  readonly hasty: Server;
  readonly #clients: DemoClient[] = [];

  constructor(recorder: Recorder) {
    const shared = { recorder, drainTimeout: 100 };
    this.patient = createServer({ ...shared, connectionTimeout: HOUR_MS }, demoApp);
    this.hasty = createServer(
      { ...shared, connectionTimeout: 1500, keepAliveTimeout: 1000, maxKeepAliveRequests: 10 },
      demoApp,
    );
    // The recording has the error; on the terminal it would look like a fault of ours.
    for (const server of [this.patient, this.hasty]) server.on('handlerError', () => {});
  }

  async connect(server: 'patient' | 'hasty', allowHalfOpen?: boolean): Promise<DemoClient> {
    const client = await DemoClient.connect(reachable(this[server]), allowHalfOpen);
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
    const closed = [this.patient, this.hasty].map((server) => new Promise((resolve) => server.close(resolve)));
    await Promise.all(closed);
    for (const { socket } of this.#clients) socket.destroy();
  }
}

/** Where a client on this machine finds `server`. */
export function reachable(server: Server): Address {
  const { address, port } = server.address() as AddressInfo;
  return { host: address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address, port };
}
