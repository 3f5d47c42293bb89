// The front door. It answers 502 when the service behind it fails.
import { serve } from './serve.js';

const { ORDERS, INVENTORY } = process.env;

function call(path) {
  const [, page, id] = path.split('/');
  if (page === 'checkout') return fetch(`${ORDERS}/orders/${id}`, { method: 'POST' });
  if (page === 'admin') return fetch(`${INVENTORY}/recount`, { method: 'POST' });
  return fetch(`${INVENTORY}/stock/${id}`);
}

serve({}, async (req, res) => {
  try {
    const answer = await call(req.url);
    res.statusCode = answer.status;
    res.end(await answer.text());
  } catch {
    res.writeHead(502).end();
  }
});
