// Its first release drops the connection of every fifth order. RELEASE=2 is the fix.
import { Agent, get } from 'node:http';
import { serve } from './serve.js';

const { INVENTORY, PAYMENTS, RELEASE } = process.env;
const agent = new Agent({ keepAlive: true });

const statusOf = (request) =>
  new Promise((resolve) => {
    request.on('response', (res) => res.resume().on('end', () => resolve(res.statusCode)));
    request.on('error', () => resolve(502));
  });

async function order(req, res) {
  const id = Number(req.url.split('/')[2]);
  const stock = await statusOf(get(`${INVENTORY}/stock/${id}`, { agent }));
  if (RELEASE !== '2' && id % 5 === 0) return void req.socket.destroy();
  const payment = await statusOf(get(`${PAYMENTS}/charges/${id}`, { agent }));
  res.statusCode = Math.max(stock, payment);
  res.end('{}');
}

serve({}, order, () => agent.destroy());
