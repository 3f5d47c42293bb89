// Connections that are opened more often than they need be.
import type { Line, Scene } from '../support/scene.js';
import { APPS, CLIENTS, EVERYWHERE, NOT_CLIENTS, OUTSIDE, SERVERS } from '../support/story.js';
import { atThreshold, type Script } from '../support/tell.js';
import { BROWSER } from './reuse-failures.js';

const BUT_PROXY = [...NOT_CLIENTS, ...APPS];
const WITH_AGENT = [...NOT_CLIENTS, 'agent'] as const;

function callWithoutKeepAlive(scene: Scene, count: number, apartMs = 10) {
  const pool = scene.pool({ settings: { 'agent.keepAlive': false } });
  scene.inTurn(count, () => scene.connect({ pool }).call({ refusal: 'request_connection_close', ms: 0 }).pass(apartMs));
}

/** Bursts through a pool that keeps `kept` connections. */
function burst(scene: Scene, { times = 4, size = 10, kept = 2, room = 0 }, dropSpare?: (line: Line) => unknown) {
  const pool = scene.pool({ settings: { 'agent.maxFreeSockets': room || kept } });
  dropSpare ??= (line) => line.clientCloses('pool_full', { setting: 'agent.maxFreeSockets', limit: kept });
  const lines: Line[] = [];
  scene.inTurn(times, () => {
    scene.atOnce(size, (index) => {
      if (index < kept) (lines[index] ??= scene.connect({ pool })).call({ ms: 120 });
      else dropSpare(scene.connect({ pool }).call({ ms: 121 }));
    });
    scene.pass(200);
  });
}

function reachCap(scene: Scene, limit: number) {
  const setting = scene.pick({ connector: 'maxKeepAliveRequests', node: 'server.maxRequestsPerSocket' });
  const line = scene.connect();
  scene.inTurn(limit - 1, () => line.call());
  line.ask().answer({ refusal: 'max_keep_alive_requests', facts: { setting, limit } });
}

function dropOn(scene: Scene, status: number, goodCalls = 1) {
  const own = { refusal: 'status_drops_connection', facts: { status, setting: 'dropOnStatus' } } as const;
  const why = scene.pick({ connector: own }) ?? { refusal: 'response_connection_close' as const };
  const line = scene.connect();
  scene.inTurn(goodCalls, () => line.call());
  line
    .ask({ path: '/bad' })
    .answer({ status, ...why })
    .pass(10);
}

const check = (scene: Scene, thenMs: number, request = {}) =>
  scene
    .connect()
    .call({ ms: 0, ...request })
    .clientResets()
    .pass(thenMs);

const idleOut = (scene: Scene, limit: number) =>
  scene.inTurn(20, () => scene.connect().call().pass(limit).clientCloses('pool_idle_timeout', { limit }).pass(100));

const NO_REUSE: Script[] = [
  {
    rule: 'no_reuse',
    when: 'a client makes a new agent for each call, and closes it',
    from: BUT_PROXY,
    play: (scene) => scene.inTurn(24, () => scene.connect({ pool: scene.pool() }).call().clientCloses().pass(5)),
    finds: { severity: 'warning', says: /24 of 24 connections \(100%\).*refuses reuse: it closes each.*new agent/ },
  },
  {
    rule: 'no_reuse',
    when: 'a client makes a new agent for each call, and forgets it',
    from: BUT_PROXY,
    play: (scene) => scene.inTurn(24, () => scene.connect({ pool: scene.pool() }).call().pass(5)),
    finds: { severity: 'warning', says: /24 of 24 connections \(100%\).*while its old ones lie idle/ },
  },
  ...atThreshold([15, 14], (count) => ({
    rule: 'no_reuse',
    when: `a client with keep-alive off makes ${count} calls`,
    from: WITH_AGENT,
    play: (scene) => callWithoutKeepAlive(scene, count),
    finds: {
      severity: 'warning',
      says: /TIME_WAIT.*its requests say "Connection: close"/,
      alsoSays: { agent: /made at \S+\.[jt]s:\d+.*keepAlive: true/ },
    },
  })),
  ...atThreshold([5000, 5001], (apartMs) => ({
    rule: 'no_reuse',
    when: `such calls are ${apartMs} ms apart`,
    from: ['agent'],
    play: (scene) => callWithoutKeepAlive(scene, 20, apartMs),
    finds: { severity: 'warning', says: /20 of 20/ },
  })),
  ...atThreshold([15, 16], (others) => ({
    rule: 'no_reuse',
    when: `15 such calls stand beside ${others} connections that are reused`,
    from: ['node', 'agent'],
    play(scene) {
      callWithoutKeepAlive(scene, 15);
      scene.atOnce(others, () => scene.connect().callAfter(10));
    },
    finds: { severity: 'warning', says: /15 of 30 connections \(50%\)/ },
  })),
  {
    rule: 'no_reuse',
    when: 'the client speaks HTTP/1.0',
    from: NOT_CLIENTS,
    play: (scene) => scene.inTurn(20, () => scene.connect().call({ version: '1.0', refusal: 'http10_no_keep_alive' })),
    finds: { severity: 'warning', says: /speaks HTTP\/1\.0.*proxy_http_version 1\.1/ },
  },
  {
    rule: 'no_reuse',
    when: 'the server closes after every response, errors too',
    from: EVERYWHERE,
    play: (scene) =>
      scene.inTurn(24, (index) => {
        const status = index % 4 === 0 ? 404 : 200;
        scene.connect().ask().pass(2).answer({ status, refusal: 'response_connection_close' });
      }),
    finds: { severity: 'warning', says: /The server refuses reuse: its responses say "Connection: close"/ },
  },
  {
    rule: 'no_reuse',
    when: 'one burst needs all of its connections',
    from: EVERYWHERE,
    play: (scene) => scene.atOnce(24, () => scene.connect().call({ ms: 120 }).clientCloses()),
  },
  {
    rule: 'no_reuse',
    when: 'fetch sends HEAD requests',
    from: ['fetch'],
    play: (scene) =>
      scene.inTurn(20, () => scene.connect().call({ method: 'HEAD', refusal: 'request_connection_close' })),
    finds: { severity: 'warning', says: /ask for a close after every HEAD request.*reset: false/ },
  },

  ...atThreshold([2999, 3000], (ms) => ({
    rule: 'no_reuse',
    when: `a client drops each connection to a server whose idle timeout is ${ms} ms`,
    from: NOT_CLIENTS,
    play(scene) {
      const headers = { 'Keep-Alive': `timeout=${Math.floor(ms / 1000)}` };
      scene.keepsIdleFor(ms).inTurn(20, () => scene.connect().ask().answer({ headers }).clientCloses().pass(10));
    },
    finds: {
      severity: 'warning',
      says: /server refuses reuse: its Keep-Alive hint .*Raise .*keepAliveTimeout/,
      never: /new agent/,
    },
  })).map((script) => ({
    ...script,
    finds: script.finds ?? { severity: 'warning' as const, says: /new agent/, never: /hint/ },
  })),
  {
    rule: 'no_reuse',
    when: 'its own pool heeds a Keep-Alive hint of 1 s',
    from: [...CLIENTS, 'both'],
    play: (scene) =>
      scene.inTurn(20, () => {
        const line = scene.connect().call();
        if (scene.vantage === 'fetch') line.clientCloses('client_closed', { detail: 'undici would not reuse it' });
        else if (scene.vantage === 'proxy')
          line.pass(500).clientCloses('pool_idle_timeout', { setting: 'the hint less a margin', limit: 500 });
        else line.clientCloses('pool_idle_timeout', { setting: "the server's Keep-Alive timeout", limit: 1000 });
        scene.pass(10);
      }),
    finds: {
      severity: 'warning',
      says: /server refuses reuse: its Keep-Alive hint .*Raise .*keepAliveTimeout/,
      never: /new agent/,
    },
  },
  {
    rule: 'no_reuse',
    when: 'HAProxy resets each connection as its own client leaves',
    from: NOT_CLIENTS,
    play: (scene) => scene.inTurn(20, () => check(scene, 130)),
    finds: { severity: 'warning', says: /probably HAProxy.*http-reuse always/, never: /TIME_WAIT|agent/ },
  },
  {
    rule: 'no_reuse',
    when: "the client's own short timer closes each connection",
    from: ['agent', 'both', 'node', 'tap'],
    play: (scene) => idleOut(scene, 250),
    finds: { severity: 'warning', says: /timer.*Raise that timer \(250 ms\)/, never: /Keep-Alive|new agent/ },
  },
  ...atThreshold([999, 1000], (ms) => ({
    rule: 'no_reuse',
    when: `that timer is ${ms} ms`,
    from: ['agent'],
    play: (scene) => idleOut(scene, ms),
    finds: { severity: 'warning', says: /its own idle timer/ },
  })),
  {
    rule: 'no_reuse',
    when: 'one agent is shared, and the application destroys each socket',
    from: [...APPS, 'both'],
    play: (scene) => scene.inTurn(20, () => scene.connect().call().clientCloses().pass(5)),
    finds: {
      severity: 'warning',
      says: /share a pool.*Stop closing the connection at client\.js:12/,
      never: /new agent/,
    },
  },
  {
    rule: 'no_reuse',
    when: 'one agent is shared, and passes over its idle sockets',
    from: ['agent', 'both'],
    play: (scene) => scene.inTurn(20, () => scene.connect().call().pass(5)),
    finds: { severity: 'warning', says: /share a pool.*the same connection options/, never: /new agent/ },
  },
  {
    rule: 'no_reuse',
    when: 'keep-alive is on, and the requests ask for a close all the same',
    from: [...APPS, 'both'],
    play: (scene) => scene.inTurn(20, () => scene.connect().call({ refusal: 'request_connection_close' })),
    finds: { severity: 'warning', says: /ake "Connection: close" .*out of/, never: /Make one/ },
  },
  {
    rule: 'no_reuse',
    when: "the server's record shows a cap of one behind its closes",
    from: ['both'],
    play: (scene) => scene.inTurn(20, () => reachCap(scene, 1)),
    finds: { severity: 'warning', says: /allows one request.*Raise server\.maxRequestsPerSocket/ },
  },
  {
    rule: 'no_reuse',
    when: "the server's record shows that it was shutting down",
    from: ['both'],
    play: (scene) => scene.inTurn(20, () => scene.connect().ask().answer({ refusal: 'server_shutdown' })),
  },
];

const POOL_TOO_SMALL: Script[] = [
  {
    rule: 'pool_too_small',
    when: 'bursts of 10 go through a pool that keeps 2',
    from: WITH_AGENT,
    play: (scene) => burst(scene, {}),
    finds: {
      severity: 'warning',
      says: /2 idle connections .* needs about 10 at once/,
      alsoSays: { agent: /Raise agent\.maxFreeSockets to 10/, tap: /probably keeps/ },
    },
  },
  ...atThreshold([7, 6], (size) => ({
    rule: 'pool_too_small',
    when: `two bursts of ${size} go through it`,
    from: ['node', 'agent'],
    play: (scene) => burst(scene, { times: 2, size }),
    finds: { severity: 'warning', says: /closed 10 connections straight after/ },
  })),
  {
    rule: 'pool_too_small',
    when: 'a single burst overflows it, and no connection is opened again',
    from: WITH_AGENT,
    play: (scene) => burst(scene, { times: 1, size: 14 }),
  },
  {
    rule: 'pool_too_small',
    when: 'the pool keeps all 10',
    from: EVERYWHERE,
    play: (scene) => burst(scene, { kept: 10 }),
  },
  {
    rule: 'pool_too_small',
    when: 'separate visitors share an address, and half of them close when they are done',
    from: NOT_CLIENTS,
    play: (scene) =>
      scene.atOnce(24, (index) => {
        scene.pass(index * 40);
        const line = scene.connect();
        scene.inTurn(1 + (index % 4), () => line.call().pass(20 + ((index * 37) % 120)));
        if (index % 2 === 0) line.clientCloses();
      }),
  },

  {
    rule: 'pool_too_small',
    when: "the client's record shows that its application closes them",
    from: ['agent', 'both'],
    play: (scene) => burst(scene, { times: 3, size: 6 }, (line) => line.clientCloses()),
  },
  {
    rule: 'pool_too_small',
    when: 'the agent drops them with room to spare',
    from: ['agent', 'both'],
    play: (scene) => burst(scene, { times: 3, size: 6, room: 256 }, (line) => line.clientCloses('pool_full', {})),
  },
  {
    rule: 'pool_too_small',
    when: 'the spare connections are reset',
    from: NOT_CLIENTS,
    play: (scene) => burst(scene, {}, (line) => line.clientResets()),
    finds: { severity: 'warning', says: /needs about 10 at once/, never: /TIME_WAIT/ },
  },
];

const REQUEST_CAP: Script[] = [
  ...atThreshold([2, 1], (count) => ({
    rule: 'request_cap',
    when: `${count} of its connections reach the server's cap of 12 requests`,
    from: EVERYWHERE,
    play: (scene) => scene.inTurn(count, () => reachCap(scene, 12)),
    finds: {
      severity: 'info',
      says: /closes a connection after 12 requests/,
      alsoSays: { connector: /raise maxKeepAliveRequests/, node: /raise server\.maxRequestsPerSocket/ },
    },
  })),
  {
    rule: 'request_cap',
    when: 'it is the client that stops after 12',
    from: BUT_PROXY,
    play: (scene) =>
      scene.inTurn(3, () =>
        scene
          .connect()
          .callAfter(...Array(11).fill(1))
          .clientCloses(),
      ),
  },
  {
    rule: 'request_cap',
    when: 'the server closes after any number of requests',
    from: OUTSIDE,
    play: (scene) => scene.inTurn(4, (index) => reachCap(scene, 12 + index)),
  },

  {
    rule: 'request_cap',
    when: 'another connection has carried more',
    from: OUTSIDE,
    play(scene) {
      scene.inTurn(2, () => reachCap(scene, 12));
      scene.connect().callAfter(...Array(12).fill(1));
    },
  },
  {
    rule: 'request_cap',
    when: 'it is an error that closes each connection at its second request',
    from: OUTSIDE,
    play: (scene) => scene.inTurn(4, () => dropOn(scene, 404)),
  },
  {
    rule: 'request_cap',
    when: "the server's record shows that its application asked for the closes",
    from: ['both'],
    play: (scene) =>
      scene.inTurn(3, () => scene.connect().call().ask().answer({ refusal: 'response_connection_close' })),
  },
];

const STATUS_CHURN: Script[] = [
  ...atThreshold([5, 4], (count) => ({
    rule: 'status_churn',
    when: `a 400 closes its connection ${count} times`,
    from: EVERYWHERE,
    play: (scene) => scene.inTurn(count, (index) => dropOn(scene, 400, 1 + index)),
    finds: {
      severity: 'warning',
      says: /answers 400 \(5 times\)\. That is 5 of 5 closes \(100%\).*GET \/bad/,
      alsoSays: { connector: /dropOnStatus/ },
    },
  })),
  ...atThreshold([20, 21], (others) => ({
    rule: 'status_churn',
    when: `5 such closes stand beside ${others} others`,
    from: SERVERS,
    play(scene) {
      scene.inTurn(5, () => dropOn(scene, 400));
      scene.atOnce(others, () => scene.connect().callAfter(10).pass(1000).clientCloses());
    },
    finds: { severity: 'warning', says: /5 of 25 closes \(20%\)/ },
  })),
  {
    rule: 'status_churn',
    when: 'the errors keep the connection',
    from: EVERYWHERE,
    play(scene) {
      const line = scene.connect();
      scene.inTurn(20, (index) => line.call({ status: index % 2 ? 404 : 200 }));
    },
  },

  {
    rule: 'status_churn',
    when: 'the same answer has also kept its connection',
    from: ['node', ...OUTSIDE],
    play(scene) {
      scene.inTurn(5, (index) => dropOn(scene, 400, 1 + index));
      scene.connect().call({ path: '/bad', status: 400 }).call();
    },
  },
  {
    rule: 'status_churn',
    when: "the server's record shows that it was paused",
    from: ['both'],
    play: (scene) => scene.inTurn(5, () => scene.connect().ask().answer({ status: 503, refusal: 'server_paused' })),
    unexplained: true,
  },
  {
    rule: 'status_churn',
    when: 'the status is a 500',
    from: EVERYWHERE,
    play: (scene) => scene.inTurn(5, () => dropOn(scene, 500)),
    finds: { severity: 'warning', says: /ind out why the server fails/, never: /mend/i },
  },
  {
    rule: 'status_churn',
    when: 'the server refuses every request',
    from: EVERYWHERE,
    play: (scene) => scene.inTurn(5, () => dropOn(scene, 400, 0)),
    finds: { severity: 'warning', says: /why it refuses every request/, never: /mend/i },
  },
];

const HEALTH_CHECKS: Script[] = [
  ...atThreshold([5, 4], (count) => ({
    rule: 'health_checks',
    when: `a checker asks and resets ${count} times, two seconds apart`,
    from: NOT_CLIENTS,
    play: (scene) => scene.inTurn(count, () => check(scene, 2000)),
    finds: { severity: 'info', says: /every 2\.0 s \(GET \/\): 5 connections, with 5 resets.*harmless/ },
  })),
  {
    rule: 'health_checks',
    when: 'a checker sends nothing, and one client really aborts',
    from: NOT_CLIENTS,
    play(scene) {
      scene.inTurn(6, () => scene.connect().clientResets().pass(200));
      scene.connect().ask({ length: 1_000_000 }).upload(7).pass(30).clientResets();
    },
    finds: { severity: 'info', says: /every 200 ms and sends nothing.*1 real abort \(POST \/upload\) is not among/ },
  },
  {
    rule: 'health_checks',
    when: 'resets come at no fixed period',
    from: NOT_CLIENTS,
    play: (scene) => [50, 400, 120, 700, 20, 250, 0].forEach((ms) => check(scene, ms)),
  },

  ...atThreshold([200, 230], (ms) => ({
    rule: 'health_checks',
    when: `ordinary requests are reset every ${ms} ms`,
    from: NOT_CLIENTS,
    play: (scene) => scene.inTurn(10, () => check(scene, ms)),
    finds: { severity: 'info', says: /every 200 ms/ },
  })),
  {
    rule: 'health_checks',
    when: 'a job posts every two seconds',
    from: NOT_CLIENTS,
    play: (scene) => scene.inTurn(10, () => check(scene, 2000, { method: 'POST' })),
  },
  {
    rule: 'health_checks',
    when: 'a browser reloads a page every two seconds',
    from: NOT_CLIENTS,
    play: (scene) => scene.inTurn(10, () => check(scene, 2000, { headers: BROWSER })),
  },
  {
    rule: 'health_checks',
    when: "the client's record shows an application that polls",
    from: ['both'],
    play: (scene) => scene.inTurn(10, () => check(scene, 2000, { path: '/prices' })),
  },
];

export const WASTE = [...NO_REUSE, ...POOL_TOO_SMALL, ...REQUEST_CAP, ...STATUS_CHURN, ...HEALTH_CHECKS];
