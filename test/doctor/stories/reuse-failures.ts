// Requests that are lost on a reused connection.
import { once } from 'node:events';
import type { RequestListener } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { STUCK_MS, type Story } from '../support/perform.js';
import { APPS, atOnce, EVERYWHERE, get, inTurn, OBSERVERS, ok, SERVERS, type Stage } from '../support/stage.js';

const IDLE_MS = 700;

const endsSocket: RequestListener = (req, res) => res.end('ok', () => req.socket.end());

/** Node before 22.19 closes a second later than its setting says. */
const realIdleMs = (stage: Stage) =>
  stage.vantage === 'node' && process.versions.node < '22' ? IDLE_MS + 1000 : IDLE_MS;

async function callAfter(client: ReturnType<Stage['client']>, pauses: number[]) {
  await client.call();
  for (const ms of pauses) await sleep(ms).then(() => client.call());
}

async function browseLate(stage: Stage, forwarding: string) {
  const port = await stage.front(ok, { keepAliveTimeout: IDLE_MS });
  const request = get('/', `User-Agent: Mozilla/5.0\r\nConnection: keep-alive\r\n${forwarding}`);
  await atOnce(4, async () => {
    const socket = await stage.connect(port, { allowHalfOpen: !forwarding });
    socket.write(request);
    await once(socket, 'data');
    await sleep(realIdleMs(stage) * 0.84);
    socket.write(request);
    await once(socket, 'end');
  });
  await sleep(STUCK_MS + 200);
}

export const REUSE_FAILURES: Story[] = [
  {
    rule: 'keep_alive_race',
    when: "a request crosses the server's FIN on a slow network",
    from: ['connector', ...APPS, ...OBSERVERS, 'proxy'],
    async play(stage) {
      const { port } = await stage.serve(ok, { keepAliveTimeout: IDLE_MS });
      await callAfter(stage.client(await stage.across(port, { delayMs: 150 })), [IDLE_MS - 150]);
      await sleep(300);
    },
    finds: {
      severity: 'error',
      severityFrom: { proxy: 'warning' },
      says: /closes idle connections after [6-8]\d\d ms.* 1 request crossed a close.*Raise .* above that client's idle timeout/,
      alsoSays: {
        connector: /Raise keepAliveTimeout/,
        agent: /http\.Agent's timeout/,
        fetch: /happened once, and a restart/,
        proxy: /sent 1 request again/,
      },
    },
  },
  {
    rule: 'keep_alive_race',
    when: "a client sends its request long after the server's FIN, as Python's http.client does",
    from: OBSERVERS,
    async play(stage) {
      const socket = await stage.connect(await stage.front(ok, { keepAliveTimeout: 300 }), { allowHalfOpen: true });
      socket.write(get());
      await once(socket, 'end');
      await sleep(800);
      socket.end(get());
      await sleep(100);
    },
    finds: {
      severity: 'error',
      says: /reuses them after up to \d\.\d\d s.* probably does not check an idle connection/,
    },
  },
  {
    rule: 'keep_alive_race',
    when: 'a handler works on a request for a while, and then drops its reused connection',
    from: APPS,
    async play(stage) {
      const port = await stage.front((req, res) =>
        req.url === '/' ? res.end() : setTimeout(() => res.destroy(), 800),
      );
      const client = stage.client(port);
      await client.call();
      await sleep(300);
      await client.call('/crash');
    },
  },
  {
    rule: 'keep_alive_race',
    when: 'the server goes down as a request is sent, and refuses the next connection',
    from: ['agent'],
    async play(stage) {
      const { server, port } = await stage.serve((req, res) => {
        if (req.url === '/') return void res.end();
        server.close();
        req.socket.end();
      });
      const client = stage.client(await stage.watch(port));
      await client.call();
      await sleep(300);
      await inTurn(2, () => client.call('/late'));
    },
  },
  {
    rule: 'keep_alive_race',
    when: 'a client reuses connections just before the timeout, and none has failed yet',
    from: EVERYWHERE,
    async play(stage) {
      const port = await stage.front(ok, { keepAliveTimeout: IDLE_MS });
      await atOnce(4, () => callAfter(stage.client(port), [realIdleMs(stage) * 0.84]));
      await sleep(realIdleMs(stage) + 200);
    },
    finds: {
      severity: 'warning',
      says: /reuses them after up to .* does not close first/,
      alsoSays: { node: /Raise server\.keepAliveTimeout/ },
    },
  },
  {
    rule: 'keep_alive_race',
    when: 'a single connection is reused just before the timeout again and again',
    from: ['connector', ...OBSERVERS],
    play: async (stage) =>
      callAfter(stage.client(await stage.front(ok, { keepAliveTimeout: IDLE_MS })), [585, 585, 585]).then(() =>
        sleep(IDLE_MS + 100),
      ),
    finds: { severity: 'warning', says: /does not close first/ },
  },
  {
    rule: 'keep_alive_race',
    when: "a pool goes idle, and the server's timeout closes it",
    from: EVERYWHERE,
    async play(stage) {
      const client = stage.client(await stage.front(ok, { keepAliveTimeout: 1500 }));
      await inTurn(2, () => atOnce(20, () => client.call()).then(() => sleep(120)));
      await sleep(1500);
    },
  },
  {
    rule: 'keep_alive_race',
    when: 'a client reuses connections late, but closes them first',
    from: ['connector', 'agent', ...OBSERVERS],
    async play(stage) {
      const port = await stage.front(ok, { keepAliveTimeout: 1500 });
      await atOnce(4, () => callAfter(stage.client(port, { timeout: 1380 }), [1230]));
      await sleep(1600);
    },
  },
  {
    rule: 'keep_alive_race',
    when: 'it is a browser that reuses connections late, and then leaves them half-closed',
    from: [...SERVERS, ...OBSERVERS],
    play: (stage) => browseLate(stage, ''),
  },
  {
    rule: 'keep_alive_race',
    when: "a load balancer does that with a browser's headers",
    from: [...SERVERS, ...OBSERVERS],
    play: (stage) => browseLate(stage, 'X-Forwarded-For: 192.0.2.1\r\n'),
    finds: { severity: 'warning', says: /does not close first/ },
  },
  {
    rule: 'stale_reuse',
    when: 'a relay has forgotten an idle flow',
    from: [...APPS, ...OBSERVERS, 'proxy'],
    async play(stage) {
      const { port } = await stage.serve();
      await callAfter(stage.client(await stage.across(port, { forgetAfterMs: 600 })), [250, 900]);
    },
    finds: {
      severity: 'error',
      severityFrom: { proxy: 'warning' },
      says: /idle for (9\d\d ms|1\.\d s) or more\. Reuse worked after up to \d+ ms.*NAT or firewall on the way probably/,
    },
  },
  {
    rule: 'stale_reuse',
    when: 'the relay remembers',
    from: [...APPS, ...OBSERVERS, 'proxy'],
    async play(stage) {
      await callAfter(stage.client(await stage.across((await stage.serve()).port, {})), [250, 900]);
    },
  },
  {
    rule: 'unannounced_close',
    when: 'the handler ends the socket, and the second request fails',
    from: EVERYWHERE,
    async play(stage) {
      const { port } = await stage.serve(endsSocket);
      await callAfter(stage.client(await stage.across(port, { finMeetsRequest: true })), [0]);
      await sleep(200);
    },
    finds: {
      severity: 'error',
      severityFrom: { proxy: 'warning' },
      says: /straight after a response that had promised keep-alive \(GET \/\).*Send "Connection: close"/,
      alsoSays: { connector: /reuse-failures\.ts:\d+/, node: /reuse-failures\.ts:\d+/ },
    },
  },
  {
    rule: 'unannounced_close',
    when: 'the close follows the second request, which leaves two readings',
    from: [...OBSERVERS, 'proxy'],
    async play(stage) {
      const client = stage.client(
        await stage.front((req, res) => (req.method === 'POST' ? req.socket.end() : res.end())),
      );
      await client.call();
      await client.call('/checkout', { method: 'POST' });
      await sleep(100);
    },
    finds: {
      severity: 'error',
      says: /probably closed .* drops the connection on that next request \(POST \/checkout\)/,
    },
  },
  {
    rule: 'unannounced_close',
    when: 'the handler ends every socket, and the client notices in time',
    from: EVERYWHERE,
    play: async (stage) => callAfter(stage.client(await stage.front(endsSocket)), [250, 250, 250]),
    finds: { severity: 'warning', says: /closed [34] connections straight after/ },
  },
  {
    rule: 'unannounced_close',
    when: 'the response says that the connection will close',
    from: EVERYWHERE,
    async play(stage) {
      const port = await stage.front((req, res) => endsSocket(req, res.setHeader('Connection', 'close')));
      await callAfter(stage.client(port), [0, 0, 0]);
    },
  },
  {
    rule: 'unannounced_close',
    when: 'the server shuts down just after its last responses',
    from: [...SERVERS, ...APPS, ...OBSERVERS],
    async play(stage) {
      const { server, port } = await stage.serve();
      const client = stage.client(await stage.watch(port));
      await atOnce(6, () => client.call());
      await new Promise((resolve) => server.close(resolve));
      await sleep(100);
    },
  },
];
