import { Agent, createServer, request } from 'node:http';
import { serve } from './answer.js';

const agent = new Agent({ keepAlive: true });
const port = Number(process.env.UPSTREAM_PORT);

serve(
  createServer((incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    const upstream = request({ host: '127.0.0.1', port, method, path, headers, agent }, (response) => {
      response.pipe(outgoing.writeHead(response.statusCode, response.headers));
    });
    incoming.pipe(upstream.on('error', () => outgoing.destroy()));
  }),
);
