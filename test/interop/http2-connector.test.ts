// HTTP/2 served by the connector and by the proxy, to clients that are not ours, and beside the real Tomcat.
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { useHttp2 } from '../connector/http2/harness.js';
import { startProxyCommand } from '../proxy/harness.js';
import { runCli, startNode } from '../support/cli.js';
import { answerOn, http2Client } from '../support/http2-client.js';
import { readDb, tempDir } from '../support/recording.js';
import { TLS } from '../support/tls.js';
import { curl, h2load, nghttp } from './support/http2-clients.js';
import { startTomcat, TOMCAT_SECRET, type Tomcat } from './support/tomcat.js';

const { listen } = useHttp2();
const folder = tempDir();
const saved = (name: string, content: string) => (writeFileSync(join(folder, name), content), join(folder, name));
const UPLOAD = randomBytes(150_000).toString('hex');
const [upload, ca] = [saved('upload', UPLOAD), saved('ca.pem', TLS.ca)];
const PRIOR = '--http2-prior-knowledge';
const CURL_STREAM_ERROR = 92;

let tomcat: Tomcat;
const running: { stop(): unknown }[] = [];
beforeAll(async () => void running.push((tomcat = await startTomcat({ http2: true }))));
afterAll(() => Promise.all(running.map((each) => each.stop())));

describe.concurrent('the connector', () => {
  test('serves curl by prior knowledge and by ALPN, and HTTP/1.1 where it asks for that or for the upgrade', async () => {
    const [plain, secure] = [await listen(), await listen({ tls: TLS.server })];
    const https = ['--cacert', ca, `https://127.0.0.1:${secure.port}/echo`];
    const versionOf = async (...args: string[]) =>
      (await curl('--data-binary', `@${upload}`, '-w', '%{http_version}', ...args)).replace(UPLOAD, 'echoed in ');
    expect(await versionOf(PRIOR, `${plain.url}/echo`)).toBe('echoed in 2');
    expect(await versionOf('--http2', `${plain.url}/echo`)).toBe('echoed in 1.1');
    expect(await versionOf('--http2', ...https)).toBe('echoed in 2');
    expect(await versionOf('--http1.1', ...https)).toBe('echoed in 1.1');
  });

  test('lets curl have the refusal of an upload, and see that a response was cut', async () => {
    const { url } = await listen({ maxSwallowSize: 0 });
    expect(await curl(PRIOR, '--data-binary', `@${upload}`, '-w', '%{http_code}', `${url}/status/413`)).toBe('x413');
    await expect(curl(PRIOR, `${url}/throw-after`)).rejects.toMatchObject({ code: CURL_STREAM_ERROR });
  });

  test('serves nghttp, with its padding, CONTINUATION, priorities, trailers and small windows', async () => {
    const { url, closed, findings } = await listen({ maxHttpHeaderSize: '64KB' });
    const awkward = ['-b', '30', '--continuation', '-w', '14', '-c', '128', '--trailer', 'sum: 1'];
    expect(await nghttp(...awkward, '-d', upload, `${url}/echo`)).toBe(UPLOAD);
    const { exchanges, close } = await closed();
    expect(exchanges).toMatchObject([
      { requestBytes: UPLOAD.length, responseBytes: UPLOAD.length, outcome: 'answered' },
    ]);
    expect([close!.cause, findings()]).toEqual(['client_goaway', []]);
  });

  test('serves h2load 600 requests on one connection, and counts as many', async () => {
    const { url, closed, findings } = await listen();
    expect(await h2load('-n', '600', '-m', '50', `${url}/stream`)).toContain('600 succeeded');
    const { exchanges } = await closed();
    expect([exchanges.filter(({ outcome }) => outcome === 'answered').length, findings()]).toEqual([600, []]);
  });

  test('answers as Tomcat does, and keeps the connection as Tomcat does', async () => {
    async function visit(url: string) {
      const { ask, open, session, goaways } = await http2Client(url);
      const answers = [
        ...(await Promise.all(
          ['/status/400', '/status/500', '/status/204', '/throw-before', '/stream'].map((path) => ask(path)),
        )),
        await ask('/bytes/200000'),
        await ask('/bytes/9', { ':method': 'HEAD' }),
        await ask('/count', {}, UPLOAD),
        await answerOn(open('/', { ':method': 'POST', 'content-length': 9e6 })),
        await answerOn(session.request({ ':method': 'CONNECT', ':authority': 'localhost:1' })),
        ...(await Promise.all(Array.from({ length: 101 }, () => ask()))),
      ];
      const { maxConcurrentStreams, initialWindowSize } = session.remoteSettings;
      session.destroy();
      const seen = answers.map(({ status, text, reset }) => [status, status! < 300 && text, reset]);
      return { seen, goaways, maxConcurrentStreams, initialWindowSize };
    }
    expect(await visit((await listen()).url)).toEqual(await visit(`http://127.0.0.1:${tomcat.port}`));
  });

  test('is recorded once under conntrace run, and loads node:http2 only for a client that speaks it', async () => {
    const cwd = tempDir();
    const program = `
      import { execFile } from 'node:child_process';
      import { promisify } from 'node:util';
      import { createServer, startRecorder } from '${new URL('../../dist/index.js', import.meta.url).href}';
      const recorder = await startRecorder();
      const loaded = () => process.moduleLoadList.includes('NativeModule internal/http2/core');
      const server = createServer({ recorder, http2: true }, (req, res) => res.end(loaded() + ' ')).listen(0, '127.0.0.1', async () => {
        for (const flag of ['--http1.1', '${PRIOR}']) {
          const args = ['-s', '--noproxy', '*', flag, 'http://127.0.0.1:' + server.address().port];
          process.stdout.write((await promisify(execFile)('curl', args)).stdout);
        }
        server.close(() => recorder.close());
      });`;
    const app = saved('app.mjs', program);
    const [alone, traced] = await Promise.all([
      startNode([app]).exited,
      runCli(['run', '--', process.execPath, app], { cwd }),
    ]);
    expect([alone.stdout, traced.code]).toEqual(['false true ', 0]);
    const records = readDb(join(cwd, 'conntrace.db')).list();
    expect(records.map(({ source, protocol, requests }) => `${source} ${protocol} ${requests}`).toSorted()).toEqual([
      'connector http/1.1 1',
      'connector http/2 1',
    ]);
  });
});

test.concurrent.for(['http', 'ajp'])(
  'conntrace proxy --http2 takes curl and h2load to Tomcat over %s',
  async (scheme) => {
    const upstream = `${scheme}://127.0.0.1:${scheme === 'ajp' ? tomcat.ajpPort : tomcat.port}`;
    const flags = ['--http2', '--tls-cert', saved(`${scheme}.pem`, TLS.server.cert + TLS.server.key)];
    const proxy = await startProxyCommand(upstream, flags, { CONNTRACE_AJP_SECRET: TOMCAT_SECRET });
    running.push(proxy);
    const url = `https://127.0.0.1:${proxy.port}`;
    const echoed = await curl('--cacert', ca, '--data-binary', `@${upload}`, '-w', '%{http_version}', `${url}/echo`);
    expect(echoed === `${UPLOAD}2`).toBe(true);
    expect(await h2load('-n', '100', '-m', '10', `${url}/bytes/20000`)).toContain('100 succeeded');
    expect((await proxy.stop()).code).toBe(0);

    const requests = proxy.query((store) => store.requests({}, { limit: 1000 }));
    const answered = (role: string) =>
      requests.filter((each) => each.role === role && each.status === 200 && !each.failed);
    expect([answered('server').length, answered('client').length]).toEqual([101, 101]);
  },
);
