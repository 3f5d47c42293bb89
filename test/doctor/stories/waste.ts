// Connections that are opened more often than they need be.
import type { RequestListener } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Story } from '../support/perform.js';
import { APPS, atOnce, closed, EVERYWHERE, get, inTurn, OBSERVERS, ok, SERVERS } from '../support/stage.js';

const BUT_PROXY = [...SERVERS, ...APPS, ...OBSERVERS];
const WITH_AGENT = [...SERVERS, 'agent', ...OBSERVERS] as const;

const slowly: RequestListener = (_, res) => void setTimeout(() => res.end('ok'), 120);
const withStatus: RequestListener = (req, res) => res.writeHead(Number(req.url!.slice(1))).end('x');

export const WASTE: Story[] = [
  {
    rule: 'no_reuse',
    when: 'a client makes a new agent for each call, and closes it',
    from: BUT_PROXY,
    async play(stage) {
      const port = await stage.front();
      await inTurn(24, async () => {
        const client = stage.client(port);
        await client.call();
        await client.close();
      });
      await sleep(100);
    },
    finds: { severity: 'warning', says: /2\d of 24 connections \(\d+%\).*refuses reuse: it closes each.*new agent/ },
  },
  {
    rule: 'no_reuse',
    when: 'a client makes a new agent for each call, and forgets it',
    from: BUT_PROXY,
    async play(stage) {
      const port = await stage.front();
      await inTurn(24, () => stage.client(port).call());
    },
    finds: { severity: 'warning', says: /24 of 24 connections \(100%\).*while its old ones lie idle/ },
  },
  {
    rule: 'no_reuse',
    when: 'a client has keep-alive off',
    from: WITH_AGENT,
    async play(stage) {
      const client = stage.client(await stage.front(), { keepAlive: false });
      await inTurn(20, () => client.call());
      await sleep(100);
    },
    finds: {
      severity: 'warning',
      says: /its requests say "Connection: close"/,
      alsoSays: { agent: /keepAlive: true/ },
    },
  },
  {
    rule: 'no_reuse',
    when: 'the server closes after every response, errors too',
    from: EVERYWHERE,
    async play(stage) {
      const client = stage.client(
        await stage.front((req, res) => withStatus(req, res.setHeader('Connection', 'close'))),
      );
      await inTurn(24, (index) => client.call(index % 4 === 0 ? '/404' : '/200'));
      await sleep(100);
    },
    finds: { severity: 'warning', says: /The server refuses reuse: its responses say "Connection: close"/ },
  },
  {
    rule: 'no_reuse',
    when: 'there are only a few calls',
    from: WITH_AGENT,
    async play(stage) {
      const client = stage.client(await stage.front(), { keepAlive: false });
      await inTurn(8, () => client.call());
    },
  },
  {
    rule: 'no_reuse',
    when: 'one burst needs all of its connections',
    from: EVERYWHERE,
    async play(stage) {
      const client = stage.client(await stage.front(slowly));
      await atOnce(24, () => client.call());
      await client.close();
    },
  },
  {
    rule: 'no_reuse',
    when: 'fetch sends HEAD requests',
    from: ['fetch'],
    async play(stage) {
      const client = stage.client(await stage.front());
      await inTurn(20, () => client.call('/', { method: 'HEAD' }));
      await sleep(100);
    },
    finds: { severity: 'warning', says: /ask for a close after every HEAD request.*reset: false/ },
  },
  {
    rule: 'pool_too_small',
    when: 'bursts of 10 go through a pool that keeps 2',
    from: WITH_AGENT,
    async play(stage) {
      const client = stage.client(await stage.front(slowly), { maxFreeSockets: 2 });
      await inTurn(4, () => atOnce(10, () => client.call()).then(() => sleep(200)));
    },
    finds: {
      severity: 'warning',
      says: /2 idle connections .* needs about 10 at once/,
      alsoSays: { agent: /Raise \S*maxFreeSockets to 10/ },
    },
  },
  {
    rule: 'pool_too_small',
    when: 'the pool keeps all 10',
    from: EVERYWHERE,
    async play(stage) {
      const client = stage.client(await stage.front(slowly));
      await inTurn(4, () => atOnce(10, () => client.call()).then(() => sleep(200)));
    },
  },
  {
    rule: 'pool_too_small',
    when: 'separate visitors share an address, and half of them close when they are done',
    from: [...SERVERS, ...OBSERVERS],
    async play(stage) {
      const port = await stage.front();
      await atOnce(24, async (index) => {
        const client = await sleep(index * 40).then(() => stage.client(port));
        await inTurn(1 + (index % 4), () => client.call().then(() => sleep(20 + ((index * 37) % 120))));
        if (index % 2 === 0) await client.close();
      });
    },
  },
  {
    rule: 'request_cap',
    when: 'the server allows 12 requests a connection',
    from: EVERYWHERE,
    async play(stage) {
      const client = stage.client(await stage.front(ok, { maxKeepAliveRequests: 12 }));
      await inTurn(30, () => client.call());
    },
    finds: {
      severity: 'info',
      says: /closes a connection after 12 requests/,
      alsoSays: { connector: /raise maxKeepAliveRequests/, node: /raise server\.maxRequestsPerSocket/ },
    },
  },
  {
    rule: 'request_cap',
    when: 'it is the client that stops after 12',
    from: BUT_PROXY,
    async play(stage) {
      const port = await stage.front();
      await inTurn(3, async () => {
        const client = stage.client(port);
        await inTurn(12, () => client.call());
        await client.close();
      });
    },
  },
  {
    rule: 'status_churn',
    when: 'every other response is a 400 that closes',
    from: EVERYWHERE,
    async play(stage) {
      const port = await stage.front((req, res) => {
        if (stage.vantage === 'node' && req.url === '/400') res.setHeader('Connection', 'close');
        withStatus(req, res);
      });
      const client = stage.client(port);
      await inTurn(20, (index) => client.call(index % 2 ? '/400' : '/200'));
      await sleep(100);
    },
    finds: {
      severity: 'warning',
      says: /answers 400 \(10 times\)\. That is 10 of 10 closes \(100%\)/,
      alsoSays: { connector: /dropOnStatus/ },
    },
  },
  {
    rule: 'status_churn',
    when: 'the errors keep the connection',
    from: EVERYWHERE,
    async play(stage) {
      const client = stage.client(await stage.front(withStatus));
      await inTurn(20, (index) => client.call(index % 2 ? '/404' : '/200'));
    },
  },
  {
    rule: 'health_checks',
    when: 'a checker asks and resets five times a second',
    from: [...SERVERS, ...OBSERVERS],
    async play(stage) {
      const port = await stage.front();
      await atOnce(16, async (index) => {
        await sleep(index * 200);
        const socket = await stage.connect(port);
        socket.once('data', () => socket.resetAndDestroy()).write(get());
        await closed(socket);
      });
      await sleep(100);
    },
    finds: { severity: 'info', says: /every (1[89]|2[01])\d ms \(GET \/\): 16 connections, with 16 resets.*harmless/ },
  },
  {
    rule: 'health_checks',
    when: 'resets come at no fixed period',
    from: [...SERVERS, ...OBSERVERS],
    async play(stage) {
      const port = await stage.front();
      for (const ms of [0, 50, 400, 120, 700, 20, 250]) {
        const socket = await sleep(ms).then(() => stage.connect(port));
        socket.once('data', () => socket.resetAndDestroy()).write(get());
      }
    },
  },
];
