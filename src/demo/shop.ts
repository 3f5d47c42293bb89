// Three unmodified Node services that call each other, with an incident and the deploy that mends it.
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { Agent, createServer, request, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConntraceError } from '../model/errors.js';
import { installed } from '../runtime/installation.js';

const PAUSE_MS = 70;
const ORDERS_A_RELEASE = 20;
/** Afterwards a shopper comes by now and then, so that the dashboard has something live to show. */
const TRICKLE = { everyMs: 750, visits: 800 };
const STOP_MS = 3000;

interface Service {
  child: ChildProcess;
  port: number;
}

const urlOf = ({ port }: Service): string => `http://127.0.0.1:${port}`;

export class Shop {
  readonly #env: NodeJS.ProcessEnv;
  readonly #children = new Set<ChildProcess>();
  readonly #agent = new Agent({ keepAlive: true, timeout: 4000 });
  readonly #closing = new AbortController();
  /** It stands for another company's API, so nothing records it. It is down for one charge in 25. */
  readonly #payments: Server = createServer({ keepAliveTimeout: 60_000 }, (req, res) => {
    res.statusCode = Number(req.url!.split('/')[2]) % 25 === 12 ? 503 : 200;
    setTimeout(() => res.end(), 20);
  });
  #orders = 0;

  /** `env` has the preload, and the recorder's settings. */
  constructor(env: NodeJS.ProcessEnv) {
    this.#env = env;
  }

  /** Resolves once the incident and its fix are in the recording, or at `close`. */
  async play(): Promise<void> {
    try {
      const front = await this.#incident();
      this.#visit(front, TRICKLE.visits, TRICKLE.everyMs).catch(() => {});
    } catch (error) {
      if (!this.#closing.signal.aborted) throw error;
    }
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.#agent.destroy();
    await Promise.all(Array.from(this.#children, stop));
    this.#payments.close().closeAllConnections();
  }

  async #incident(): Promise<Service> {
    await once(this.#payments.listen(0, '127.0.0.1'), 'listening');
    const PAYMENTS = `http://localhost:${(this.#payments.address() as AddressInfo).port}`;
    const INVENTORY = urlOf(await this.#start('inventory', {}));
    const orders = await this.#start('orders', { INVENTORY, PAYMENTS });
    const front = await this.#start('storefront', { INVENTORY, ORDERS: urlOf(orders) });

    await this.#visit(front, ORDERS_A_RELEASE, PAUSE_MS);
    await stop(orders.child);
    await this.#start('orders', { INVENTORY, PAYMENTS, RELEASE: '2', PORT: String(orders.port) });
    await this.#visit(front, ORDERS_A_RELEASE, PAUSE_MS);
    await Promise.all([this.#ask(front, 'POST', '/admin/recount'), sleep(50).then(() => this.#visit(front, 1, 0))]);
    return front;
  }

  async #start(service: string, env: NodeJS.ProcessEnv): Promise<Service> {
    this.#closing.signal.throwIfAborted();
    const child = spawn(process.execPath, [`${service}.js`], {
      cwd: installed('examples/shop'),
      env: { ...this.#env, PORT: '0', ...env, CONNTRACE_SERVICE: service, OTEL_SERVICE_NAME: service },
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    this.#children.add(child.once('exit', () => this.#children.delete(child)));
    const [said] = await Promise.race([once(child.stdout, 'data'), once(child, 'close').then(() => [])]);
    if (!said) throw new ConntraceError(`The demo's ${service} service did not start.`);
    return { child, port: Number(String(said)) };
  }

  async #visit(front: Service, visits: number, pauseMs: number): Promise<void> {
    for (let count = 0; count < visits; count++) {
      const id = ++this.#orders;
      await Promise.all([this.#ask(front, 'GET', `/products/${id}`), this.#ask(front, 'POST', `/checkout/${id}`)]);
      await sleep(pauseMs, undefined, { signal: this.#closing.signal });
    }
  }

  #ask(front: Service, method: string, path: string): Promise<void> {
    return new Promise((resolve, reject) => {
      request(urlOf(front) + path, { method, agent: this.#agent }, (res) => res.resume().on('close', resolve))
        .on('error', reject)
        .end();
    });
  }
}

async function stop(child: ChildProcess): Promise<void> {
  if (child.exitCode !== null || child.signalCode !== null) return;
  const overdue = setTimeout(() => child.kill('SIGKILL'), STOP_MS);
  // Windows has no SIGTERM to catch, and the end of its input does as well.
  if (process.platform === 'win32') child.stdin!.end();
  else child.kill('SIGTERM');
  await once(child, 'exit');
  clearTimeout(overdue);
}
