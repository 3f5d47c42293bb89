// Two ends that disagree on how a connection begins: a PROXY header too many or too few, or another protocol altogether.
import { misspoken, PROXY_REFUSED, type Spoken } from '../../../src/model/spoken.js';
import type { Side } from '../../../src/model/terms.js';
import type { Line, Scene } from '../support/scene.js';
import { APPS, OBSERVERS, SERVERS } from '../support/story.js';
import { atThreshold, type Script } from '../support/tell.js';
import { failHandshake } from './codes.js';
import { BAD_REQUEST } from './transfers.js';

const bytes = (text: string) => Buffer.from(text, 'latin1');
const V1 = bytes('PROXY TCP4 192.0.2.1 192.0.2.2 5000 80\r\n');
const V2 = bytes('\r\n\r\n\0\r\nQUIT\n\x21\0\0\0');
const HELLO = Buffer.from(`160301002d010000290303${'00'.repeat(32)}00000213010100`, 'hex');
const STRANGER = { address: '10.0.0.66' };

const behind = (header: Buffer, scene: Scene) => scene.connect().onWire('client', header);
const refuse = (line: Line) => line.onWire('server', BAD_REQUEST).serverCloses('invalid_request');
const hangUp = (line: Line, afterMs = 2) => line.ask().pass(afterMs).serverCloses('application_closed');
const serveOthers = (scene: Scene) => scene.inTurn(8, (index) => scene.connect({ address: `10.0.1.${index}` }).call());

const UNEXPECTED: Script[] = [
  {
    rule: 'proxy_protocol',
    when: 'a 400 answers the header, before any request',
    from: OBSERVERS,
    play: (scene) => behind(V1, scene).onWire('server', BAD_REQUEST).ask().serverCloses('invalid_request'),
    finds: { severity: 'error', says: /header \(v1\), which .* does not expect.*send-proxy/, never: /probably/ },
  },
  ...atThreshold([3, 2], (times) => ({
    rule: 'proxy_protocol',
    when: `${times} requests come with a header, and each gets a 400`,
    from: OBSERVERS,
    play: (scene) => scene.inTurn(times, () => refuse(behind(V2, scene).ask())),
    finds: { severity: 'error', says: /header \(v2\), which .* probably does not expect/ },
  })),
  {
    rule: 'proxy_protocol',
    when: 'a listener that reads the header refuses some requests',
    from: OBSERVERS,
    play(scene) {
      scene.inTurn(20, () => behind(V2, scene).call().call());
      scene.inTurn(3, () => refuse(behind(V2, scene).ask()));
    },
  },
  {
    rule: 'proxy_protocol',
    when: 'a listener reads only the other version',
    from: OBSERVERS,
    play(scene) {
      behind(V1, scene).call();
      scene.inTurn(3, () => refuse(behind(V2, scene).ask()));
    },
    finds: { severity: 'error', says: /\(v2\).*It does read v1/ },
  },
  {
    rule: 'tls_rejected',
    when: 'a server reads past the header, and then refuses the hello',
    from: OBSERVERS,
    play: (scene) =>
      scene.inTurn(3, () =>
        behind(V1, scene).onWire('client', HELLO).onWire('server', bytes('\x15\x03\x03\0\x02\x02\x70')).clientCloses(),
      ),
    finds: { severity: 'error', says: /unrecognized_name/ },
  },
  ...atThreshold([3, 2], (times) => ({
    rule: 'proxy_protocol',
    when: `one client among many sends a header ${times} times`,
    from: SERVERS,
    play(scene) {
      serveOthers(scene);
      scene.inTurn(times, () => scene.connect(STRANGER).serverCloses('invalid_request', PROXY_REFUSED));
    },
    finds: { severity: 'warning', says: /10\.0\.0\.66.*Node's servers and conntrace's connector do not read it/ },
  })),
  {
    rule: 'proxy_protocol',
    when: "a TLS listener's only client always begins with something else",
    from: SERVERS,
    play: (scene) =>
      scene.inTurn(3, () => failHandshake(scene.connect(), 'server', 'ERR_SSL_WRONG_VERSION_NUMBER', 'server')),
    finds: { severity: 'error', says: /If that is a load balancer, it probably sends.*looks the same/ },
  },
];

const MISSING: Script[] = [
  {
    rule: 'proxy_protocol',
    when: 'only the connections without a header are dropped',
    from: OBSERVERS,
    play: (scene) => (behind(V1, scene).call(), hangUp(scene.connect(STRANGER))),
    finds: { severity: 'error', says: /10\.0\.0\.66.*probably expects a PROXY protocol header/ },
  },
  {
    rule: 'proxy_protocol',
    when: 'a listener takes connections with and without a header, and drops one',
    from: OBSERVERS,
    play: (scene) => (behind(V1, scene).call(), scene.connect().call(), hangUp(scene.connect())),
    unexplained: true,
  },
  ...(
    [
      [
        [3, 2],
        [2, 2],
      ],
      [
        [3, 999],
        [3, 1000],
      ],
    ] as [number[], number[]][]
  ).flatMap((pair) =>
    atThreshold(
      pair,
      ([times, afterMs]) => ({
        rule: 'proxy_protocol',
        when: `all of ${times} connections are dropped after ${afterMs} ms`,
        from: OBSERVERS,
        play: (scene) => scene.inTurn(times, () => hangUp(scene.connect(), afterMs)),
        finds: { severity: 'error', says: /does that\. So do a port for TLS.*--haproxy-protocol/ },
      }),
      { unexplained: true },
    ),
  ),
  {
    rule: 'proxy_protocol',
    when: 'every connection is dropped, and the server was recorded',
    from: ['both'],
    play: (scene) => scene.inTurn(3, () => hangUp(scene.connect())),
    unexplained: true,
  },
];

const GREETINGS: [name: string, first: string][] = [
  ['SSH', 'SSH-2.0-OpenSSH_9.2\r\n'],
  ['SMTP', '220 ftp.example.test ESMTP ready\r\n'],
  ['FTP', '220 (vsFTPd 3.0.3)\r\n'],
  ["MySQL's", 'J\0\0\0\n8.0.36\0\x08\0\0\0'],
  ["Redis's", "-ERR wrong number of arguments for 'get' command\r\n"],
  ["PostgreSQL's", 'E\0\0\0\x8bSFATAL\0VFATAL\0C0A000\0'],
  ['TLS', '\x15\x03\x03\0\x02\x02\x46'],
  ['HTTP/2', '\0\0\0\x04\0\0\0\0\0'],
];

const OPENINGS: [name: string, first: string][] = [
  ['SSH', 'SSH-2.0-OpenSSH_9.2\r\n'],
  ['SMTP', 'EHLO example.test\r\n'],
  ["Redis's", '*1\r\n$4\r\nPING\r\n'],
  ["PostgreSQL's", '\0\0\0\x08\x04\xd2\x16\x2f'],
  ['AJP', '\x12\x34\0\x01\x0a'],
];

const NEEDS_TLS = bytes(
  'HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 45\r\n\r\nThe plain HTTP request was sent to HTTPS port',
);

const exchange = (line: Line, ...turns: [Side, string][]) =>
  turns.reduce((each, [from, text]) => each.onWire(from, bytes(text)), line);

const probe = (scene: Scene, spoke: Spoken) =>
  scene.connect(STRANGER).serverCloses('invalid_request', misspoken(spoke, 'http'));

const WRONG: Script[] = [
  ...GREETINGS.flatMap(([name, first]) =>
    ['before', 'after'].map((order): Script => ({
      rule: 'wrong_protocol',
      when: `${name} first bytes come ${order} a request`,
      from: ['capture'],
      play(scene) {
        const line = scene.connect();
        if (order === 'before') line.onWire('server', bytes(first)).ask();
        else line.ask().onWire('server', bytes(first));
        line.clientCloses();
      },
      finds: { severity: 'error', says: new RegExp(`spoke HTTP/1, but the server on \\S+ speaks ${name}`) },
    })),
  ),
  ...OPENINGS.map(([name, first]): Script => ({
    rule: 'wrong_protocol',
    when: `${name} first bytes get a 400`,
    from: ['tap'],
    play: (scene) => refuse(scene.connect().onWire('client', bytes(first))),
    finds: { severity: 'error', says: new RegExp(`spoke ${name}.*speaks HTTP/1`) },
  })),
  {
    rule: 'wrong_protocol',
    when: 'an SSH banner answers a ClientHello',
    from: OBSERVERS,
    play: (scene) => exchange(scene.connect().onWire('client', HELLO), ['server', 'SSH-2.0-x\r\n']).clientCloses(),
    finds: { severity: 'error', says: /spoke TLS.*speaks SSH/, never: /http:\/\// },
  },
  {
    rule: 'wrong_protocol',
    when: 'both ends speak SSH, or SMTP that turns to TLS',
    from: OBSERVERS,
    play(scene) {
      exchange(scene.connect(), ['server', 'SSH-2.0-x\r\n'], ['client', 'SSH-2.0-y\r\n']).clientCloses();
      exchange(scene.connect(), ['server', '220 a\r\n'], ['client', 'STARTTLS\r\n'], ['server', '220 go\r\n'])
        .onWire('client', HELLO)
        .clientCloses();
    },
  },
  {
    rule: 'wrong_protocol',
    when: 'a 400 says that the port is for TLS',
    from: OBSERVERS,
    play: (scene) => scene.connect().ask().onWire('server', NEEDS_TLS).serverCloses('invalid_request'),
    finds: { severity: 'error', says: /probably speaks TLS.*http:\/\/ to https:\/\// },
  },
  {
    rule: 'wrong_protocol',
    when: 'a front end that serves plain HTTP passes such a page on',
    from: OBSERVERS,
    play: (scene) => (
      serveOthers(scene),
      scene.connect().ask().onWire('server', NEEDS_TLS).serverCloses('invalid_request')
    ),
  },
  {
    rule: 'wrong_protocol',
    when: "a server on PostgreSQL's port hangs up on a request",
    from: [...OBSERVERS, ...APPS],
    play(scene) {
      Object.assign(scene.server, { address: `10.0.2.${scene.server.port! % 256}`, port: 5432 });
      hangUp(scene.connect());
    },
    finds: { severity: 'error', says: /probably speaks PostgreSQL's protocol, as servers on port 5432 usually do/ },
  },
  ...atThreshold([3, 2], (times) => ({
    rule: 'wrong_protocol',
    when: `one client among many speaks Redis's protocol ${times} times`,
    from: SERVERS,
    play: (scene) => (serveOthers(scene), scene.inTurn(times, () => probe(scene, 'redis'))),
    finds: { severity: 'warning', says: /10\.0\.0\.66 spoke Redis's protocol.*host or port/ },
  })),
  {
    rule: 'wrong_protocol',
    when: 'a scanner tries one protocol after another',
    from: SERVERS,
    play(scene) {
      serveOthers(scene);
      for (const spoke of ['redis', 'ssh', 'postgres', 'proxy'] as const) scene.inTurn(3, () => probe(scene, spoke));
    },
  },
];

export const FIRST_BYTES = [...UNEXPECTED, ...MISSING, ...WRONG];
