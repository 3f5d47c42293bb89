// Its idle timeout is shorter than that of the agent in orders.js, and one route blocks its event loop.
import { serve } from './serve.js';

function recount() {
  const until = Date.now() + 1200;
  while (Date.now() < until);
}

serve({ keepAliveTimeout: 3000 }, (req, res) => {
  if (req.url === '/recount') recount();
  setTimeout(() => res.end('{"left":3}'), 5);
});
