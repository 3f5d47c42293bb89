// For a program that makes its own load: GET /SECONDS keeps 64 calls in flight for that long, and answers as wrk would count.
import { createServer } from 'node:http';
import { serve } from './answer.js';

export function drive(call) {
  async function run(seconds) {
    const times = [];
    const until = performance.now() + seconds * 1000;
    async function caller() {
      for (let start; (start = performance.now()) < until; times.push(performance.now() - start)) await call();
    }
    await Promise.all(Array.from({ length: 64 }, caller));
    return { requests: times.length, p99Ms: Float64Array.from(times).sort()[Math.floor(times.length * 0.99)] };
  }
  serve(createServer(async ({ url }, response) => response.end(JSON.stringify(await run(Number(url.slice(1)))))));
}
