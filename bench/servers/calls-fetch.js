import { createServer } from 'node:http';
import { serve } from './answer.js';

const url = `http://127.0.0.1:${process.env.UPSTREAM_PORT}/`;

serve(
  createServer({ keepAliveTimeout: 60_000 }, async (_request, response) => {
    response.end(await (await fetch(url)).text());
  }),
);
