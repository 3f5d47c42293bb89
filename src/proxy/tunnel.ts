import type { Socket } from 'node:net';
import { plainClose, type Hangup } from '../lifecycle/index.js';
import type { Link, SerialExchange } from '../connector/index.js';
import { responseHeadText, upgradeProtocol } from '../http1/index.js';
import { WebSocketTrace } from '../recorder/trace/tracer.js';
import { cancellation, upstreamFault } from './consequences.js';
import { responseHeaders } from './headers.js';
import type { Holder, UpstreamConnection } from './upstream/connection.js';
import type { Failure, UpstreamResponse } from './upstream/messages.js';

/** After a 101: passes bytes, backpressure and FINs both ways, until both directions have ended. */
export class Tunnel implements Holder {
  readonly #front: Link;
  readonly #client: Socket;
  /** What the client sent behind its request. */
  readonly #early: Buffer;
  readonly #protocol: string;
  readonly #upstream: UpstreamConnection;
  /** For the upstream's record. The connector follows the client's. */
  #websocket: WebSocketTrace | undefined;
  #clientEnded = false;
  #upstreamEnded = false;
  #openDirections = 2;

  constructor(front: SerialExchange, upstream: UpstreamConnection) {
    ({ socket: this.#client, head: this.#early } = front.takeSocket());
    this.#front = front.link;
    this.#protocol = upgradeProtocol(front.req.method, front.req.headers.upgrade);
    this.#upstream = upstream;
  }

  /** `rest` is what the upstream sent behind its `response`. */
  open(response: UpstreamResponse, rest: Buffer): void {
    const client = this.#client;
    const upstream = this.#upstream;
    upstream.holder = this;
    upstream.wait(upstream.waits.tunnel);
    if (this.#protocol === 'websocket') this.#websocket = new WebSocketTrace(upstream.trace);
    client.write(responseHeadText(101, response.reason, responseHeaders(response)), 'latin1');
    if (rest.length > 0) this.read(rest);
    if (this.#early.length > 0) this.#send(this.#early);

    client.on('data', (bytes: Buffer) => this.#send(bytes));
    client.on('drain', () => upstream.resume());
    client.on('end', () => this.#onClientEnd());
    client.on('close', () => this.#onClientClose());
    // Its close follows, and the connector has recorded why.
    client.on('error', () => {});
    if (this.#front.clientEnded) this.#onClientEnd();
    else client.resume();
  }

  read(bytes: Buffer): void {
    this.#websocket?.data('server', bytes);
    if (!this.#client.write(bytes)) this.#upstream.pause();
    this.#noteTraffic();
  }

  drained(): void {
    this.#client.resume();
  }

  hungUp(hangup: Hangup): void {
    const upstream = this.#upstream;
    // After its FIN, a second hang-up is its refusal of what the client still sends.
    if (hangup.how !== 'fin' || this.#upstreamEnded) return upstream.fail(plainClose('server', hangup), hangup);
    this.#upstreamEnded = true;
    upstream.blame(plainClose('server', hangup), hangup);
    this.#front.trace.blame('server_closed', { connection: upstream.trace.id });
    this.#client.end();
    this.#directionEnded();
  }

  failed(failure: Failure): void {
    this.#front.cut('server_aborted', upstreamFault(this.#upstream.trace, failure), 'rst');
  }

  #send(bytes: Buffer): void {
    if (this.#upstream.holder !== this) return;
    this.#websocket?.data('client', bytes);
    this.#upstream.write(bytes);
    if (this.#upstream.blocked) this.#client.pause();
    this.#noteTraffic();
  }

  #noteTraffic(): void {
    const upstream = this.#upstream;
    if (this.#openDirections < 2) upstream.wait(upstream.waits.halfClosed);
    else upstream.trace.progress();
  }

  #onClientEnd(): void {
    if (this.#clientEnded || this.#front.trace.cause === 'client_reset') return;
    this.#clientEnded = true;
    this.#upstream.trace.blame('client_closed');
    this.#upstream.finish(() => this.#directionEnded());
  }

  #directionEnded(): void {
    const upstream = this.#upstream;
    if (--this.#openDirections > 0) upstream.wait(upstream.waits.halfClosed);
    else upstream.close('client_closed');
  }

  #onClientClose(): void {
    // After a FIN each way, the client's last bytes may still be on their way to the upstream.
    if (this.#clientEnded && this.#client.writableFinished) return;
    this.#upstream.close(...cancellation(this.#front.trace));
  }
}
