// A day of made-up traffic, told to a real recorder: mostly routine, with the odd failure.
import { resolveOptions } from '../../dist/recorder/options.js';
import { openRecorder } from '../../dist/recorder/recorder.js';

const DAY_MS = 86_400_000;
const IDLE = { state: 'idle_keep_alive', timer: 'keepAliveTimeout', timeoutMs: 5000 };
const IN_HANDLER = { state: 'in_handler' };
const ROUTES = ['/api/orders/', '/api/users/', '/static/app.js?v=', '/cart/items/'];

/** The last `open` connections stay open for as long as the returned recorder does. */
export async function fillStore(db, { connections, requestsEach, open }) {
  const recorder = await openRecorder(resolveOptions({ db, service: 'shop', maxSize: -1 }, {}), { lossless: true });
  const listeners = [8080, 8081, 8082].map((port) => {
    const endpoint = { address: '10.0.0.1', port };
    const settings = { keepAliveTimeout: IDLE.timeoutMs };
    return { endpoint, listener: recorder.listener({ source: 'connector', protocol: 'http/1.1', endpoint, settings }) };
  });
  let seed = 1;
  const random = (below) => Math.floor(((seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647) * below);
  const start = Date.now() - DAY_MS - 60_000;

  for (let index = 0; index < connections; index++) {
    let now = start + (index / connections) * DAY_MS;
    const { endpoint: server, listener } = listeners[random(listeners.length)];
    const client = { address: `10.0.${random(4)}.${2 + random(50)}`, port: 32_768 + random(28_000) };
    const info = { source: 'connector', role: 'server', protocol: 'http/1.1', client, server, listener };
    const trace = recorder.open({ ...info, clock: () => now });
    // From 1 to twice the mean, in pairs that add up.
    const requests = requestsEach + (index % 2 === 0 ? 1 : -1) * ((index >> 1) % requestsEach);
    for (let count = 0; count < requests; count++) {
      now += random(800);
      trace.bytesToServer += 420;
      const exchange = trace.parse({ method: 'GET', target: ROUTES[random(4)] + random(100_000), version: '1.1' });
      trace.wait(IN_HANDLER);
      now += 1 + random(40_000) / 1000;
      const luck = random(10_000);
      exchange.commit(luck < 9500 ? 200 : luck < 9900 ? 304 : luck < 9999 ? 404 : 502);
      trace.bytesToClient += exchange.responseBytes = random(20_000);
      now += 0.05;
      exchange.endRequest();
      exchange.keepAlive();
      trace.wait(IDLE);
    }
    if (index >= connections - open) continue;

    const fate = random(1000);
    now += fate < 400 ? IDLE.timeoutMs + random(5) : random(3000);
    if (fate < 400) trace.blame('keep_alive_timeout', { setting: IDLE.timer, limit: IDLE.timeoutMs });
    else trace.blame(fate < 995 ? 'client_closed' : 'client_reset');
    trace.shut(fate < 400 ? 'server' : 'client', fate < 995 ? 'fin' : 'rst');
    trace.close();
  }
  await recorder.flush();
  return recorder;
}
