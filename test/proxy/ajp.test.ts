// What a container should never do. test/interop/proxy.test.ts has the real Tomcat.
import { once } from 'node:events';
import https from 'node:https';
import net, { type Socket } from 'node:net';
import { describe, expect, test } from 'vitest';
import * as ajp from '../../src/ajp/index.js';
import { TLS } from '../support/tls.js';
import { get, useProxies, type Setup } from './harness.js';

const proxyTo = useProxies();
const head = (headers: string[] = [], status = 200) => ajp.encodeResponseHead({ status, reason: `${status}`, headers });
const body = (text: string) => ajp.encodeResponseBody(Buffer.from(text));

/** For requests without a body. */
async function container(answer: (socket: Socket, number: number) => unknown, setup?: Setup) {
  const requests: ajp.ForwardRequest[] = [];
  const server = net.createServer((socket) => {
    const packets = new ajp.PacketReader('client');
    socket.on('data', (bytes) => {
      packets.push(bytes);
      for (let payload; (payload = packets.next());) {
        const message = payload.length > 0 ? ajp.decodeClientMessage(payload) : undefined;
        if (message?.type === 'request') answer(socket, requests.push(message.request));
      }
    });
  });
  return { ...(await proxyTo(server, { prefix: 'ajp://', upstream: { ajpSecret: 'hush' }, ...setup })), requests };
}

const saying = (...packets: Buffer[]) => container((socket) => socket.write(Buffer.concat(packets)));

describe.concurrent('an ajp: upstream', () => {
  test.for(['end', 'resetAndDestroy'] as const)(
    'has answered a client that leaves by %s between the last byte and the packet that ends the response',
    async (leave) => {
      let upstream!: Socket;
      const site = await container(
        (socket) => (upstream = socket).write(Buffer.concat([head(['Content-Length', '2']), body('ok')])),
        { server: { halfCloseTimeout: 1 } },
      );
      const client = await site.send(get());
      await client.until(/ok$/);
      client.socket[leave]();
      const front = await site.recording.closed(client.port);
      expect(front).toMatchObject({ exchanges: [{ outcome: 'answered' }], close: { routine: true } });
      expect(front.close!.explanation).toContain('idle following request 1');
      upstream.write(ajp.END_AND_REUSE);
      expect((await site.waiting('idle_keep_alive')).exchanges).toMatchObject([{ outcome: 'answered' }]);
    },
  );

  test('is told of the client, and its framing headers go no further', async () => {
    const site = await saying(
      head(['Transfer-Encoding', 'gzip', 'Connection', 'X-A', 'X-A', '1']),
      body('ok'),
      ajp.END_AND_REUSE,
    );
    const client = await site.send(get('/a?b=c'));
    expect(await client.until('0\r\n\r\n')).toMatch(
      /^HTTP\/1.1 200 OK\r\nDate: .*\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok/,
    );
    expect(site.requests).toMatchObject([
      {
        target: '/a?b=c',
        secret: 'hush',
        serverName: 'shop.test',
        remoteAddress: '127.0.0.1',
        attributes: [['AJP_REMOTE_PORT', `${client.port}`]],
      },
    ]);
    expect((await site.waiting('idle_keep_alive')).protocol).toBe('ajp/1.3');
  });

  test('gets Via and Max-Forwards, and its 426 keeps Upgrade', async () => {
    const site = await saying(head(['Upgrade', 'websocket'], 426), ajp.END_AND_REUSE);
    const { headers } = await site.fetch('/', { method: 'OPTIONS', headers: { 'Max-Forwards': 3 } });
    expect(headers.upgrade).toBe('websocket');
    expect(site.requests[0]!.headers.join()).toContain('Max-Forwards,2,Via,1.1 conntrace');
  });

  test.for([
    ['a verified', TLS.client, TLS.client.cert],
    ['no unverified', TLS.stranger, undefined],
  ] as const)("is told of the client's TLS, and %s certificate", async ([, identity, sslCertificate]) => {
    const tls = { ...TLS.server, ca: TLS.ca, requestCert: true, rejectUnauthorized: false };
    const site = await container((socket) => socket.write(Buffer.concat([head(), ajp.END_AND_REUSE])), {
      server: { tls },
    });
    await once(https.get({ host: '127.0.0.1', port: site.port, ca: TLS.ca, ...identity, agent: false }), 'response');
    expect(site.requests[0]).toMatchObject({ secure: true, sslCipher: expect.stringMatching(/^TLS_/) });
    expect(site.requests[0]!.sslCertificate).toBe(sslCertificate);
  });

  test.for([
    ['HTTP', [Buffer.from('HTTP/1.1 400 Bad\r\n\r\n')], /the server speaks HTTP\/1/],
    ['a body without a head', [body('a')], /before the response head/],
    ['an end without a head', [ajp.END_AND_REUSE], /before its head/],
    ['two heads', [head(), head()], /second response head/],
    ['a 101', [head([], 101)], /cannot carry/],
    ['too long a body', [head(['Content-Length', '1']), body('abc')], /was 1, but its body had 3/],
    ['too large a packet', [ajp.encodeResponseBody(Buffer.alloc(9000), 16_384)], /over the limit/],
  ] as const)('that sends %s gives 502', async ([, packets, explanation]) => {
    const site = await saying(...packets);
    expect((await site.fetch()).status).toBe(502);
    expect((await site.closed()).close).toMatchObject({
      cause: 'invalid_response',
      explanation: expect.stringMatching(explanation),
    });
  });

  test('that ends short of its length leaves the body cut', async () => {
    const site = await saying(head(['Content-Length', '5']), body('abc'), ajp.END_AND_REUSE);
    await expect(site.fetch()).rejects.toThrow('aborted');
    expect((await site.closed()).close!.facts.mismatch).toEqual({ side: 'server', declared: 5, actual: 3 });
  });

  test('that sends packets behind a complete response loses its connection, and the client nothing', async () => {
    const site = await saying(head(), body('ok'), ajp.END_AND_REUSE, head());
    expect((await site.fetch()).text).toBe('ok');
    expect((await site.closed()).close!.cause).toBe('invalid_response');
  });

  test('whose pooled connection is stale gets the request again', async () => {
    const answer = Buffer.concat([head(), ajp.END_AND_REUSE]);
    const site = await container((socket, number) => (number === 2 ? socket.resetAndDestroy() : socket.write(answer)));
    expect([(await site.fetch()).status, (await site.fetch()).status]).toEqual([200, 200]);
    expect(site.requests).toHaveLength(3);
  });

  test('is spared a head that no packet can hold', async () => {
    const site = await saying();
    const client = await site.send(get('/', `Cookie: ${'x'.repeat(8100)}\r\n`));
    expect(await client.until(/\n$/)).toMatch(/^HTTP\/1.1 431.*AJP packet/s);
    expect(site.requests).toEqual([]);
  });
});
