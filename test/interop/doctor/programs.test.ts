// The incidents that name a program, with that program.
import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { afterAll, beforeAll } from 'vitest';
import { eventStream } from '../../doctor/stories/lingering.js';
import { readsBody } from '../../doctor/stories/transfers.js';
import { perform, type Story } from '../../doctor/support/perform.js';
import { atOnce, closed, get, inTurn, OBSERVERS, post, type Stage } from '../../doctor/support/stage.js';
import { findProgram } from '../support/daemon.js';
import { startHaproxy } from '../support/haproxy.js';
import { startNginx } from '../support/nginx.js';
import { startTomcat, type Tomcat } from '../support/tomcat.js';
import { TCPDUMP } from './tcpdump.js';

const FROM = ['connector', ...OBSERVERS] as const;
const KEEP_ALIVE = 'proxy_http_version 1.1; proxy_set_header Connection "";';

// Each program is stopped at exit by a listener of its own.
process.setMaxListeners(50);

let tomcat: Tomcat;
beforeAll(async () => {
  tomcat = await startTomcat();
  await run('curl', `http://127.0.0.1:${tomcat.port}/`);
});
afterAll(() => tomcat.stop());

const run = (program: string, ...args: string[]) => promisify(execFile)(findProgram(program, program), args);

/** A client of an nginx that passes everything on to `port`. */
async function throughNginx(stage: Stage, port: number, location = '', upstream = '') {
  const nginx = await startNginx(
    `location / { proxy_pass http://app; ${location} }`,
    `upstream app { server ${stage.host}:${port}; ${upstream} }`,
  );
  stage.defer(() => nginx.stop());
  return stage.client(nginx.port, { host: '127.0.0.1' });
}

async function haproxyChecks(stage: Stage, port: number, option: string) {
  const haproxy = await startHaproxy(`${option}\nserver app ${stage.host}:${port} check inter 200`);
  stage.defer(() => haproxy.stop());
  await sleep(1500);
  const socket = await stage.connect(port);
  socket.write(`${post(1_000_000)}a start`);
  await sleep(30);
  socket.resetAndDestroy();
  await sleep(2000);
}

async function streamsThroughNginx(stage: Stage, heartbeatMs: number) {
  const port = await stage.front(eventStream(heartbeatMs), { halfCloseTimeout: 300 });
  const client = await throughNginx(stage, port, `${KEEP_ALIVE} proxy_buffering off; proxy_read_timeout 1s;`);
  void atOnce(3, () => client.call('/events'));
  await sleep(2000);
}

const slowly = (stage: Stage) => stage.front((_, res) => void setTimeout(() => res.end('ok'), 120));

const STORIES: Story[] = [
  {
    rule: 'no_reuse',
    when: 'nginx has a plain proxy_pass',
    from: FROM,
    async play(stage) {
      const client = await throughNginx(stage, await stage.front());
      await inTurn(20, () => client.call());
      await sleep(100);
    },
    finds: {
      severity: 'warning',
      says: /20 of 20 connections \(100%\).*client .* HTTP\/1\.0.*proxy_http_version 1\.1/,
    },
  },
  {
    rule: 'no_reuse',
    when: 'nginx keeps its upstream connections',
    from: FROM,
    async play(stage) {
      const client = await throughNginx(stage, await stage.front(), KEEP_ALIVE, 'keepalive 16;');
      await inTurn(20, () => client.call());
    },
  },
  {
    rule: 'pool_too_small',
    when: 'nginx has "keepalive 2" and bursts of 10',
    from: FROM,
    async play(stage) {
      const client = await throughNginx(stage, await slowly(stage), KEEP_ALIVE, 'keepalive 2;');
      await inTurn(4, () => atOnce(10, () => client.call()).then(() => sleep(200)));
    },
    finds: {
      severity: 'warning',
      says: /about 2 idle connections .* about 10 at once.*keepalive in an nginx upstream/,
    },
  },
  {
    rule: 'silence_timeout',
    when: 'nginx has "proxy_read_timeout 1s"',
    from: FROM,
    play: (stage) => streamsThroughNginx(stage, 60_000),
    finds: {
      severity: 'error',
      says: /^The client .* 3 streams .* after (1\.\d s|99\d ms) of silence.*heartbeat.*proxy_read_timeout/,
    },
  },
  {
    rule: 'silence_timeout',
    when: 'heartbeats keep nginx waiting',
    from: FROM,
    play: (stage) => streamsThroughNginx(stage, 200),
  },
  {
    rule: 'health_checks',
    when: 'HAProxy makes HTTP checks, and one client really aborts',
    from: FROM,
    play: async (stage) => haproxyChecks(stage, await stage.front(readsBody), 'option httpchk'),
    finds: {
      severity: 'info',
      says: /every [12]\d\d ms \(OPTIONS \/\).*harmless\. 1 real abort \(POST \/upload\) is not among them: \w+-\d+/,
    },
  },
  {
    rule: 'health_checks',
    when: "HAProxy's TCP checks reset before the server can accept them",
    from: ['capture'],
    play: async (stage) => haproxyChecks(stage, await stage.front(readsBody), ''),
    finds: { severity: 'info', says: /every [12]\d\d ms and sends nothing.* resets.*harmless\. 1 real abort/ },
  },
  {
    rule: 'continue_stall',
    when: 'curl waits its second',
    from: FROM,
    async play(stage) {
      const { server, port } = await stage.serve();
      server.on('checkContinue', readsBody);
      await run('curl', '-H', 'Expect: 100-continue', '-d', 'body', `http://${stage.host}:${await stage.watch(port)}/`);
    },
    finds: { severity: 'warning', says: /on 1 request \(POST \/\).* waited (1\.\d s|\d{3} ms)/ },
  },
  {
    rule: 'request_cap',
    when: 'a default Tomcat gets 250 requests',
    from: ['tap'],
    async play(stage) {
      const client = stage.client(await stage.watch(tomcat.port));
      await inTurn(250, () => client.call());
    },
    finds: { severity: 'info', says: /after 100 requests, probably.*maxKeepAliveRequests in Tomcat/ },
  },
  {
    rule: 'status_churn',
    when: 'Tomcat answers 200 and 400 by turns',
    from: ['tap'],
    async play(stage) {
      // Through a relay, so that this Tomcat has a port of its own.
      const client = stage.client(await stage.across(tomcat.port, {}));
      await inTurn(20, (index) => client.call(index % 2 ? '/status/400' : '/status/200'));
      await sleep(100);
    },
    finds: { severity: 'warning', says: /probably closes .* 400 \(10 times\)\. That is 10 of 10 closes \(100%\)/ },
  },
  {
    rule: 'header_too_large',
    when: 'Tomcat answers a 20 KB cookie with an empty 400',
    from: ['tap'],
    async play(stage) {
      const socket = await stage.connect(await stage.across(tomcat.port, {}));
      socket.write(get('/', `Cookie: ${'secret'.repeat(3400)}\r\n`));
      await closed(socket).then(() => sleep(100));
    },
    finds: {
      severity: 'error',
      says: /with 400, probably because the head was too large.*Cookie.*maxHttpHeaderSize in Tomcat/,
    },
  },
  {
    rule: 'every rule',
    when: 'curl is called a few times',
    from: FROM,
    async play(stage) {
      const url = `http://${stage.host}:${await stage.front()}/`;
      await inTurn(8, () => run('curl', url));
    },
  },
];

const LOAD: Story = {
  rule: 'every rule',
  when: 'wrk runs twice, and leaves with requests under way',
  from: FROM,
  async play(stage) {
    const port = await stage.front((_, res) => void setTimeout(() => res.end('ok'), 60), { maxKeepAliveRequests: -1 });
    await inTurn(2, () => run('wrk', '-t1', '-c32', '-d1s', `http://${stage.host}:${port}/`));
    await sleep(300);
  },
};

perform(FROM, [...STORIES, LOAD], TCPDUMP);
