import type { Side } from '../../../../src/model/terms.js';
import { ACK, FIN, RST, SYN, type Host, type Packet } from './packets.js';

/** Long past any retention. */
export const START = Date.UTC(2020, 1, 3, 4, 5, 6);
export const get = (path = '/') => `GET ${path} HTTP/1.1\r\nHost: example.test\r\n\r\n`;
export const answer = (status = 200, body = 'ok') =>
  `HTTP/1.1 ${status} Status\r\nContent-Length: ${body.length}\r\n\r\n${body}`;

const other = (side: Side): Side => (side === 'client' ? 'server' : 'client');

/** Scripts one TCP connection, a packet every millisecond, and keeps its sequence numbers. */
export class Conversation {
  readonly packets: Packet[] = [];
  readonly hosts: Record<Side, Host>;
  readonly next: Record<Side, number>;
  time: number;

  constructor({ port = 50_000, serverPort = 8080, ipv6 = false, time = START, seq = 1000, serverSeq = 9000 } = {}) {
    const network = ipv6 ? '2001:db8:0:0:0:0:0:' : '192.0.2.';
    this.hosts = { client: { address: `${network}1`, port }, server: { address: `${network}2`, port: serverPort } };
    this.next = { client: seq, server: serverSeq };
    this.time = time;
  }

  /** A packet that moves no sequence number. */
  stray(side: Side, fields: Partial<Packet>) {
    const [from, to] = [this.hosts[side], this.hosts[other(side)]];
    const [seq, ack] = [this.next[side], this.next[other(side)]];
    const payload = Buffer.alloc(0);
    this.packets.push({ time: this.time++, from, to, seq, ack, flags: ACK, window: 500, payload, ...fields });
    return this;
  }

  send(side: Side, data: string | Uint8Array, flags = ACK, fields: Partial<Packet> = {}) {
    const payload = Buffer.from(data);
    this.stray(side, { flags, payload, ...fields });
    this.next[side] += payload.length + (flags & (SYN | FIN) ? 1 : 0);
    return this;
  }

  /** What `script` sends arrives, but the capture misses it. */
  unseen(script: (conversation: this) => unknown) {
    const { length } = this.packets;
    script(this);
    this.packets.length = length;
    return this;
  }

  /** Sends an earlier packet again: the last, unless `back` says otherwise. */
  repeat(back = 1) {
    this.packets.push({ ...this.packets.at(-back)!, time: this.time++ });
    return this;
  }

  wait(ms: number) {
    this.time += ms;
    return this;
  }

  syn = () => this.send('client', '', SYN, { ack: 0 });
  open = () =>
    this.syn()
      .send('server', '', SYN | ACK)
      .ack('client');
  ack = (side: Side) => this.send(side, '');
  fin = (side: Side) => this.send(side, '', FIN | ACK);
  reset = (side: Side) => this.send(side, '', RST | ACK);
  close = (side: Side) => this.fin(side).fin(other(side)).ack(side);
  exchange = (path = '/', status = 200) => this.send('client', get(path)).send('server', answer(status)).ack('client');
}

export const merged = (...conversations: Conversation[]) =>
  conversations.flatMap(({ packets }) => packets).sort((a, b) => a.time - b.time);
