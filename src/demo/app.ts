// The application behind the demo's servers. Each route leads a connection to a different end.
import type { IncomingMessage, ServerResponse } from 'node:http';

const HEARTBEAT_MS = 2000;
const BLOCK = Buffer.alloc(64 * 1024, 'x');
const DOWNLOAD_BLOCKS = 1024;

interface Route {
  about: string;
  handle(req: IncomingMessage, res: ServerResponse): void;
}

const ROUTES: Record<string, Route> = {
  '/orders': {
    about: 'answers after 10 to 50 ms',
    handle: (_req, res) => void setTimeout(() => res.end('3 orders\n'), 10 + Math.random() * 40),
  },
  '/status/200': { about: 'ends its response; the connection stays open', handle: (_req, res) => answer(res, 200) },
  '/status/400': {
    about: 'ends its response the same way; the connection closes',
    handle: (_req, res) => answer(res, 400),
  },
  '/report': { about: 'never answers', handle: () => {} },
  '/events': { about: 'streams events for ever', handle: streamEvents },
  '/download': { about: 'sends 64 MB, as fast as it is read', handle: download },
  '/upload': {
    about: 'reads the whole body first',
    handle: (req, res) => void req.resume().on('end', () => res.end('stored\n')),
  },
  '/avatar': { about: 'refuses the body with 413', handle: (_req, res) => answer(res, 413) },
  '/legacy': {
    about: 'promises keep-alive, then ends the socket',
    handle: (req, res) => void res.end('done\n', () => req.socket.end()),
  },
  '/checkout': { about: 'destroys the socket without an answer', handle: (req) => void req.socket.destroy() },
  '/crash': {
    about: 'throws in the middle of its response',
    handle(_req, res) {
      res.write('half of a ');
      throw new Error('the demo handler failed on purpose');
    },
  },
};

const INDEX = [
  "This is conntrace's demo server. Each connection to it shows in the dashboard. Try:\n",
  ...Object.entries(ROUTES).map(([path, { about }]) => `  ${path.padEnd(13)}${about}`),
].join('\n');

export function demoApp(req: IncomingMessage, res: ServerResponse): void {
  const path = req.url!.split('?')[0]!;
  res.setHeader('Content-Type', 'text/plain; charset=utf-8');
  if (Object.hasOwn(ROUTES, path)) ROUTES[path]!.handle(req, res);
  else res.writeHead(path === '/' ? 200 : 404).end(`${INDEX}\n`);
}

function answer(res: ServerResponse, status: number): void {
  res.statusCode = status;
  res.end(`${status}\n`);
}

function streamEvents(_req: IncomingMessage, res: ServerResponse): void {
  res.writeHead(200, { 'Content-Type': 'text/event-stream' }).write('data: hello\n\n');
  const timer = setInterval(() => res.write('data: still here\n\n'), HEARTBEAT_MS);
  res.on('close', () => clearInterval(timer));
}

function download(_req: IncomingMessage, res: ServerResponse): void {
  res.setHeader('Content-Length', BLOCK.length * DOWNLOAD_BLOCKS);
  let left = DOWNLOAD_BLOCKS;
  const pump = (): void => {
    while (left > 0) {
      if (--left === 0) res.end(BLOCK);
      else if (!res.write(BLOCK)) return;
    }
  };
  res.on('drain', pump);
  pump();
}
