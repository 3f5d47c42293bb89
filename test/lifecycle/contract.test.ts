// The same scenes, played to every source that can witness them. The sources must agree, except where a scene says what
// one of them can see that the others cannot.
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import type { Facts } from '../../src/model/facts.js';
import { isRaw } from '../../src/model/protocols.js';
import type { Outcome } from '../../src/model/terms.js';
import type { Timeline } from '../../src/model/views.js';
import { Importer } from '../../src/observe/capture/importer.js';
import { pcapOf } from '../observe/capture/support/files.js';
import { startProgram } from '../observe/node/harness.js';
import { startRecording } from '../support/recording.js';
import { TLS } from '../support/tls.js';
import { packetsOf } from './support/packets.js';
import { answer, ask, client, hello, knock, ok, server, wait, type Step } from './support/steps.js';

const SERVERS = ['connector', 'nodeServer'] as const;
const CLIENTS = ['nodeHttp', 'undici', 'proxy'] as const;
const OBSERVERS = ['tap', 'capture'] as const;
const ALL = [...SERVERS, ...CLIENTS, ...OBSERVERS];
/** Those to whom the client, or the server, is somebody else. */
const FACING_CLIENT = [...SERVERS, ...OBSERVERS];
const FACING_SERVER = [...CLIENTS, ...OBSERVERS];
type Source = (typeof ALL)[number];

interface Account {
  /** The cause, with a question mark where it is inferred; then who sent the first FIN or RST, and which. */
  close: string;
  /** All of them but the call site, and the stall that a jump of the player's clock passes for. */
  facts: Facts;
  outcomes: Outcome[];
}

type Difference = [who: readonly Source[], because: string, instead: Partial<Account>];
type Scene = { name: string; to: readonly Source[]; steps: Step[]; but: Difference[] } & Account;

const scenes = (to: readonly Source[], rows: [string, Step[], string, Outcome[], Facts?, ...Difference[]][]) =>
  rows.map(([name, steps, close, outcomes, facts = {}, ...but]): Scene => ({
    name,
    to,
    steps,
    close,
    outcomes,
    facts,
    but,
  }));

const CLOSE = { Connection: 'close' };
const HINT = { 'Keep-Alive': 'timeout=600' };
const served = [ask(), ok()];
const hinted = [ask(), ok(HINT)];
const begun = [ask(), answer(200, { 'Content-Length': 10 }, 'abc', false)];
const uploading = ask('POST', { 'Content-Length': 10 }, 'abc');
/** A proxy would send a GET again, which is another connection's story. */
const again = ask('POST');
const crossed = { requestCrossed: true };
const short = (side: 'client' | 'server') => ({ mismatch: { side, declared: 10, actual: 3 } });
const ownTimer = { setting: 'halfCloseTimeout', limit: 10 };
const inHandshake = (who: string) => ({ detail: `the ${who} the connection before it had finished` });
const noRequest: Difference = [OBSERVERS, 'no request has reached the wire', { outcomes: [] }];

// prettier-ignore
const SCENES = [
  ...scenes(FACING_CLIENT, [
    ['the client closes before any request', [client.fin], 'client_closed client fin', []],
    ['the client closes while idle', [...served, wait(1000), client.fin], 'client_closed client fin', ['answered']],
    ['the client resets while idle', [...served, client.reset], 'client_reset client rst', ['answered']],
    ['the client closes inside a TLS handshake', [hello, client.fin], 'tls_handshake_failed client fin', [], inHandshake('client closed')],
    ['the client closes inside a head', [client.sends('GET / HT'), client.fin], 'client_aborted client fin', []],
    ['the client closes inside its body', [uploading, client.fin], 'client_aborted client fin', ['cancelled'], short('client'),
      [['connector'], 'it answers the short body with a 400', { outcomes: ['answered'] }]],
    ['the client resets inside its body', [uploading, client.reset], 'client_aborted client rst', ['cancelled']],
    ['the client resets while it waits', [ask(), client.reset], 'client_aborted client rst', ['cancelled']],
    ['the client closes after a wait', [ask(), wait(100), client.fin], 'client_aborted client fin', ['cancelled'], {},
      [['connector'], 'it allows any FIN to be a half-close, until its own timer fires', { close: 'client_aborted? client fin', facts: ownTimer }]],
    ['the client closes too soon to have given up', [ask(), wait(90), client.fin], 'client_aborted? client fin', ['cancelled'], {},
      [['connector'], 'it knows the timer that ended its own wait', { facts: ownTimer }]],
    ['the client half-closes, and is answered', [ask(), client.fin, ok()], 'client_closed client fin', ['answered'], {},
      [['nodeServer'], 'Node closes at the FIN, so there is no answer', { close: 'client_aborted? client fin', outcomes: ['unanswered'] }]],
    ['the client closes after a wait, and is answered', [ask(), wait(100), client.fin, ok()], 'client_aborted? client fin', ['answered'], {},
      [['nodeServer'], 'Node closes at the FIN, so there is no answer', { close: 'client_aborted client fin', outcomes: ['cancelled'] }],
      [['connector'], 'it asks its socket, and finds that the answer drew no reset', { close: 'client_closed client fin' }]],
    ['the client resets inside the response', [...begun, client.reset], 'client_aborted client rst', ['cancelled']],
    ['the client closes on a whole response that the handler has not ended',
      [ask(), answer(200, { 'Content-Length': 2 }, 'ok', false), client.fin], 'client_closed client fin', ['answered']],
    ['the client resets on a whole response that the handler has not ended',
      [ask(), answer(200, { 'Content-Length': 2 }, 'ok', false), client.reset], 'client_reset client rst', ['answered']],
    ['the request says close', [ask('GET', CLOSE), ok(CLOSE), server.fin], 'request_connection_close server fin', ['answered']],
  ]),

  ...scenes(FACING_SERVER, [
    ['the server refuses the connection', [knock], 'connect_failed server rst', ['refused'],
      { code: 'ECONNREFUSED' }, noRequest],
    ['the server closes inside a TLS handshake', [hello, server.fin], 'tls_handshake_failed server fin', ['refused'], inHandshake('server closed'), noRequest],
    ['the server resets inside a TLS handshake', [hello, server.reset], 'tls_handshake_failed server rst', ['refused'], inHandshake('server, or something on the way to it, reset'), noRequest],
    ['the server closes too soon for a timer', [...served, wait(90), server.fin], 'server_closed server fin', ['answered']],
    ['the server closes after an idle time', [...served, wait(100), server.fin], 'keep_alive_timeout? server fin', ['answered']],
    ['the server closes at the time that it promised', [...hinted, wait(600_000), server.fin], 'keep_alive_timeout? server fin', ['answered']],
    ['the server closes long before the time that it promised', [...hinted, wait(2000), server.fin], 'server_closed server fin', ['answered']],
    ['the server closes sooner than it has answered before', [...served, wait(9000), ...served, wait(2000), server.fin], 'server_closed server fin', ['answered', 'answered']],
    ['the server resets after an idle time', [...served, wait(5000), server.reset], 'server_reset server rst', ['answered']],
    ['the server closes on a first request', [ask(), server.fin], 'server_aborted server fin', ['unanswered']],
    ['the server resets on a first request', [ask(), server.reset], 'server_aborted server rst', ['unanswered']],
    ['the server closes on a request that came at once', [...served, again, wait(30), server.fin], 'server_aborted server fin', ['answered', 'unanswered']],
    ['a request crosses an idle close', [...served, wait(5000), again, wait(240), server.fin], 'keep_alive_timeout? server fin', ['answered', 'unanswered'], crossed],
    ['a close comes too late to have crossed', [...served, wait(5000), again, wait(260), server.fin], 'server_aborted server fin', ['answered', 'unanswered']],
    ['a close comes too early in the promised time to have crossed', [...hinted, wait(5000), again, server.fin], 'server_aborted server fin', ['answered', 'unanswered']],
    ['a request meets a reset', [...served, wait(5000), again, wait(240), server.reset], 'server_reset? server rst', ['answered', 'unanswered'], crossed],
    ['a reset comes too late to have crossed', [...served, wait(5000), again, wait(260), server.reset], 'server_aborted server rst', ['answered', 'unanswered']],
    ['the server closes inside its response', [...begun, server.fin], 'server_aborted server fin', ['cut'], short('server')],
    ['the server resets inside its response', [...begun, server.reset], 'server_aborted server rst', ['cut']],
    ['the server resets inside a response with no length', [ask(), answer(200, {}, 'abc'), server.reset], 'server_aborted server rst', ['cut']],
    ['the server closes after the head that answers a HEAD', [ask('HEAD'), answer(200, { 'Content-Length': 10 }), server.fin], 'server_closed server fin', ['answered']],
    ['the server ends an upgraded connection',
      [ask('GET', { Upgrade: 'chat', Connection: 'Upgrade' }), answer(101, { Upgrade: 'chat', Connection: 'Upgrade' }), wait(5000), server.fin],
      'server_closed server fin', ['answered']],
  ]),

  ...scenes(ALL, [
    ['the response says close', [ask(), ok(CLOSE), server.fin], 'response_connection_close server fin', ['answered'], {},
      [['nodeHttp', 'undici'], 'they act on it before the server does', { close: 'response_connection_close client fin' }]],
    ['an error says close', [ask(), ok(CLOSE, 503), server.fin], 'status_drops_connection? server fin', ['answered'], { status: 503 },
      [['nodeHttp', 'undici'], 'they act on it before the server does', { close: 'status_drops_connection? client fin' }],
      [SERVERS, 'they know that the handler asked for it', { close: 'response_connection_close server fin', facts: {} }]],
  ]),

  // The connector gives every response to an HTTP/1.1 client a length or chunks, and takes any method.
  ...scenes(['nodeServer', ...FACING_SERVER], [
    ['a response has no length', [ask(), answer(200, {}, 'abc'), server.fin], 'response_not_delimited server fin', ['answered']],
    ['a response has no length, and says close', [ask(), answer(200, CLOSE, 'abc'), server.fin], 'response_not_delimited server fin', ['answered']],
    ['the server rejects an unknown method with a bare 400', [ask('BREW'), answer(400, CLOSE), server.fin], 'invalid_request? server fin', ['answered'],
      { status: 400, detail: 'the server rejected it with a 400' },
      [['nodeServer'], "it has its parser's error", { close: 'invalid_request server fin', facts: { status: 400, code: 'HPE_INVALID_METHOD', detail: 'invalid method encountered' } }]],
  ]),

  // Only a server knows that its handler has finished. To the others this is a response that has stalled.
  ...scenes(SERVERS, [
    ['the handler ends a body short of its length', [ask(), answer(200, { 'Content-Length': 10 }, 'abc'), client.fin], 'client_closed client fin', ['cut'], short('server'),
      [['connector'], 'it closes, so that the client does not wait', {
        close: 'invalid_response server fin', facts: { ...short('server'), detail: "the handler's body differs from its Content-Length" } }]],
  ]),
];

const accountOf = ({ close, exchanges }: Timeline): Account => ({
  close: `${close?.cause}${close?.inferred ? '?' : ''} ${close?.by} ${close?.how}`,
  facts: { ...close?.facts, callSite: undefined, stall: undefined },
  outcomes: exchanges.map(({ outcome }) => outcome),
});

const records = new Map<string, Timeline>();

async function playLive() {
  const plays = SCENES.flatMap(({ name, to, steps }) =>
    to.filter((source) => source !== 'capture').map((source) => ({ name, source, steps })),
  );
  const player = fileURLToPath(new URL('support/player.mjs', import.meta.url));
  const program = startProgram([player], { traced: false, input: JSON.stringify({ plays, certificate: TLS.server }) });
  expect((await program.exited).stderr).toBe('');
  const ports: number[] = await program.printed('ports');
  program.query((store) => {
    // The player's own ends are plain sockets.
    const all = store.list({}, { limit: 100_000 }).filter((each) => !isRaw(each));
    for (const [index, { name, source }] of plays.entries()) {
      // A client that dials again after a failure sends nothing on that connection.
      const [first] = all.filter((each) => each.server.port === ports[index]).sort((a, b) => b.requests - a.requests);
      records.set(`${name} ${source}`, store.timeline(first!.id)!);
    }
  });
}

async function playCaptures() {
  const recording = await startRecording({}, { lossless: true });
  const importer = new Importer(recording.recorder, 'scenes.pcap');
  const packets = SCENES.flatMap(({ steps }, index) => packetsOf(steps, 1000 + index));
  importer.push(pcapOf(packets.sort((a, b) => a.time - b.time)));
  importer.endOfInput();
  importer.close();
  await recording.stop();
  for (const { id, server } of recording.list()) {
    records.set(`${SCENES[server.port! - 1000]!.name} capture`, recording.show(id));
  }
}

beforeAll(() => Promise.all([playLive(), playCaptures()]));

describe.each(SCENES)('$name', ({ name, to, but, close, facts, outcomes }) => {
  test.each(to)('%s', (source) => {
    const instead = but.find(([who]) => who.includes(source))?.[2];
    expect(accountOf(records.get(`${name} ${source}`)!)).toEqual({ close, facts, outcomes, ...instead });
  });
});

test.each(FACING_SERVER)('%s measures the handshake of TCP', (source) => {
  const { transport } = records.get(`the response says close ${source}`)!;
  expect(transport).toMatchObject(source === 'capture' ? { roundTripMs: expect.closeTo(2) } : { connectMs: 0 });
});
