// Two HTTP/2 clients: Node's, and one that sends exactly the frames that it is given.
import { once } from 'node:events';
import http2, { type ClientHttp2Stream, type IncomingHttpHeaders, type OutgoingHttpHeaders } from 'node:http2';
import { vi } from 'vitest';
import { errorName } from '../../src/model/http2.js';
import { block, END, headers, PREFACE, settings } from '../http2/frames.js';
import { rawClient } from './raw-client.js';
import { PATIENCE } from './recording.js';

/** All that comes on a stream. `reset` is NO_ERROR for one that ended well. */
export function answerOn(stream: ClientHttp2Stream) {
  const chunks: Buffer[] = [];
  const interim: IncomingHttpHeaders[] = [];
  let [head, trailers]: IncomingHttpHeaders[] = [{}, {}];
  stream.on('response', (fields) => (head = fields)).on('trailers', (fields) => (trailers = fields));
  stream.on('headers', (fields) => interim.push(fields)).on('data', (chunk: Buffer) => chunks.push(chunk));
  return new Promise((resolve) => stream.on('close', resolve)).then(() => {
    const bytes = Buffer.concat(chunks);
    const status = Number(head![':status']) || undefined;
    return { status, headers: head!, interim, trailers, bytes, text: String(bytes), reset: errorName(stream.rstCode) };
  });
}

export async function http2Client(url: string, options?: http2.SecureClientSessionOptions) {
  const session = http2.connect(url, options).on('error', () => {});
  const goaways: string[] = [];
  session.on('goaway', (code, last) => goaways.push(`${errorName(code)} ${last}`));
  await once(session, 'remoteSettings');
  /** The request's body is left open, unless its method has none. */
  const open = (path: string, fields: OutgoingHttpHeaders = {}, more?: http2.ClientSessionRequestOptions) =>
    session.request({ ':path': path, ...fields }, more).on('error', () => {});
  return {
    session,
    goaways,
    open,
    ask(path = '/', fields: OutgoingHttpHeaders = {}, body?: string | Buffer) {
      if (body === undefined) return answerOn(open(path, fields));
      return answerOn(open(path, { ':method': 'POST', ...fields }).end(body));
    },
  };
}

/** A request's HEADERS frame, which ends the stream of a GET. */
export function requestFrame(stream: number, path = '/', fields: Record<string, string | number> = {}) {
  const all = { ':method': 'GET', ':scheme': 'http', ':authority': 'a', ':path': path, ...fields };
  return headers(stream, block(all), all[':method'] === 'GET' ? END : 0);
}

const NAMES = ['DATA', 'HEADERS', 'PRIORITY', 'RST', 'SETTINGS', 'PUSH', 'PING', 'GOAWAY', 'WINDOW', 'CONTINUATION'];

/** `DATA 1 END`, `RST 1 CANCEL`, `GOAWAY 3 NO_ERROR`: the number is the stream, or a GOAWAY's last one. */
export function framesIn(received: string) {
  const bytes = Buffer.from(received, 'latin1');
  const found: string[] = [];
  for (let at = 0, end; at + 9 <= bytes.length && (end = at + 9 + bytes.readUIntBE(at, 3)) <= bytes.length; at = end) {
    const [name, stream, payload] = [NAMES[bytes[at + 3]!], bytes.readUInt32BE(at + 5), bytes.subarray(at + 9, end)];
    const code = (offset: number) => errorName(payload.readUInt32BE(offset));
    if (name === 'RST') found.push(`RST ${stream} ${code(0)}`);
    else if (name === 'GOAWAY')
      found.push(`GOAWAY ${payload.readUInt32BE(0)} ${code(4)} ${String(payload.subarray(8))}`.trim());
    else if (name === 'WINDOW') found.push(`WINDOW ${stream} ${payload.readUInt32BE(0)}`);
    else found.push(`${name} ${stream}${bytes[at + 4]! & END ? ' END' : ''}`);
  }
  return found;
}

/** Sends the preface, its settings and then `first`, in one write. It acknowledges nothing. */
export async function frameClient(port: number, first: Buffer[] = [], values?: Record<number, number>) {
  const client = await rawClient(port, { allowHalfOpen: true });
  client.send(Buffer.concat([PREFACE, settings(values), ...first]));
  const frames = () => framesIn(client.received);
  return Object.assign(client, {
    frames,
    granted: (stream: number) =>
      frames().reduce((sum, each) => sum + (each.startsWith(`WINDOW ${stream} `) ? Number(each.split(' ')[2]) : 0), 0),
    write: (...some: Buffer[]) => client.send(Buffer.concat(some)),
    hears: (wanted: string) =>
      vi.waitFor(
        () => {
          if (!frames().includes(wanted))
            throw new Error(`${wanted} has not come, only: ${frames().slice(-20).join(', ')}`);
        },
        { ...PATIENCE, interval: 5 },
      ),
  });
}
