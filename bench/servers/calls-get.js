import { Agent, createServer, get } from 'node:http';
import { serve } from './answer.js';

const options = { host: '127.0.0.1', port: Number(process.env.UPSTREAM_PORT), agent: new Agent({ keepAlive: true }) };

serve(
  createServer({ keepAliveTimeout: 60_000 }, (_request, response) => {
    get(options, (answer) => answer.resume().on('end', () => response.end('ok')));
  }),
);
