// Compiled, never run: see types.test.ts.
import type { IncomingMessage, RequestListener, Server as NodeServer, ServerResponse } from 'node:http';
import { createServer, requestClientCertificate, sendFile, type ServerOptions } from 'conntrace';
import Fastify from 'fastify';

const listener: RequestListener = (req, res) => res.end(req.url);
async function download(req: IncomingMessage, res: ServerResponse): Promise<void> {
  if ((await requestClientCertificate(req))?.subject.CN) await sendFile(res, 'file', { start: 1 });
}
const options: ServerOptions = { keepAliveTimeout: '5s', dropOnStatus: [400], restrictedUserAgents: /Old/ };

export const servers: NodeServer[] = [createServer(listener), createServer(options, download).pause().resume()];
export const app = Fastify({ serverFactory: (handler) => createServer(options, handler) });
createServer((req, res) => res.writeHead(200).end(req.headers.host)).on('upgrade', (_req, socket) => socket.end());

// @ts-expect-error -- not an option
createServer({ headersTimeout: 1 });
// @ts-expect-error -- not a method
createServer((_req, res) => res.json());
