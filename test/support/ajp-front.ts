// Plays the front server of an AJP connection, and writes down what the container says.
import * as ajp from '../../src/ajp/index.js';
import { rawClient } from './raw-client.js';

export const SECRET = 'reference';

export const forward = (target = '/', more: Partial<ajp.ForwardRequest> = {}) =>
  ajp.encodeForwardRequest(
    {
      method: 'GET',
      protocol: 'HTTP/1.1',
      target,
      remoteAddress: '192.0.2.7',
      serverName: 'a',
      serverPort: 80,
      secure: false,
      headers: ['Host', 'a'],
      secret: SECRET,
      ...more,
    },
    ajp.MAX_PACKET_SIZE,
  );

export const upload = (target: string, length: number | string) =>
  forward(target, {
    method: 'POST',
    headers: ['Host', 'a', length === 'chunked' ? 'Transfer-Encoding' : 'Content-Length', String(length)],
  });

/** A body packet of this text, or of so many bytes. */
export const data = (content: string | number) =>
  ajp.encodeRequestBody(typeof content === 'string' ? Buffer.from(content) : Buffer.alloc(content, 'x'));

export async function frontServer(port: number) {
  const client = await rawClient(port);
  const packets = new ajp.PacketReader('server', ajp.MAX_PACKET_SIZE);
  let closed = false;
  let wake = () => {};
  client.socket.on('data', (chunk: Buffer) => {
    packets.push(chunk);
    wake();
  });
  void client.ended.then(() => {
    closed = true;
    wake();
  });

  /** Undefined once the container has closed. */
  async function next(): Promise<ajp.ServerMessage | undefined> {
    for (;;) {
      const payload = packets.next();
      if (payload) return ajp.decodeServerMessage(payload);
      if (closed) return undefined;
      await new Promise<void>((resolve) => (wake = resolve));
    }
  }

  /** Reads up to the end of a response, a CPong or the close. Each call for the body gets the next of `onCall`. */
  async function answer(onCall: Buffer[] = []) {
    const said: string[] = [];
    let head: ajp.ResponseHead | undefined;
    let body = '';
    let message;
    while ((message = await next()) && message.type !== 'end' && message.type !== 'cpong') {
      if (message.type === 'body') body += message.data.toString('latin1');
      else if (message.type === 'head') said.push(String((head = message).status));
      else {
        said.push(`call ${message.length}`);
        if (onCall.length > 0) client.send(onCall.shift()!);
      }
    }
    // Error pages are each server's own.
    if (body && head!.status < 400) said.push(body.length > 40 ? `${body.length} bytes` : `"${body}"`);
    said.push(!message ? 'closed' : message.type === 'cpong' ? 'pong' : message.reuse ? 'reuse' : 'no reuse');
    return { said: said.join(', '), headers: head?.headers ?? [], body };
  }

  const send = (...parts: Buffer[]) => client.send(Buffer.concat(parts));
  return {
    port: client.port,
    socket: client.socket,
    ended: client.ended,
    send,
    next,
    answer,
    ask: (...parts: Buffer[]) => (send(...parts), answer()),
  };
}
