import type { IncomingMessage, ServerResponse } from 'node:http';
import type { TLSSocket } from 'node:tls';

/**
 * The routes of Reference.java, for node:http and for the connector. The two `/throw-` routes throw, which ends a
 * node:http process: keep those cases away from it.
 */
export function referenceRoutes(req: IncomingMessage, res: ServerResponse): void {
  const [, route, argument] = req.url!.replace(/^https?:\/\/[^/]*|\?.*/gi, '').split('/');
  res.setHeader('Content-Type', 'text/plain');
  switch (route) {
    case 'status':
      res.statusCode = Number(argument);
      res.end('x');
      break;
    case 'close-writer':
      res.statusCode = Number(argument);
      res.end();
      break;
    case 'header-close':
      res.setHeader('Connection', 'close');
      res.end('ok');
      break;
    case 'stream':
      res.write('a');
      res.end('b');
      break;
    case 'count': {
      let length = 0;
      req.on('data', (chunk: Buffer) => (length += chunk.length)).on('end', () => res.end(String(length)));
      break;
    }
    case 'echo': {
      const chunks: Buffer[] = [];
      req.on('data', (chunk: Buffer) => chunks.push(chunk)).on('end', () => res.end(Buffer.concat(chunks)));
      break;
    }
    case 'bytes':
      res.setHeader('Content-Length', Number(argument));
      res.end('x'.repeat(Number(argument)));
      break;
    case 'who':
      res.end(`${req.method} ${req.socket.remoteAddress} ${(req.socket as TLSSocket).encrypted === true}`);
      break;
    case 'throw-before':
      throw new Error('before commit');
    case 'throw-after':
      res.write('a');
      throw new Error('after commit');
    default:
      res.end('ok');
  }
}
