import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { OutgoingHttpHeaders } from 'node:http2';
import { vi } from 'vitest';
import type { RequestHandler, ServerOptions } from '../../../src/connector/index.js';
import { diagnose } from '../../../src/doctor/diagnose.js';
import { http2Client } from '../../support/http2-client.js';
import { PATIENCE } from '../../support/recording.js';
import { useConnector } from '../harness.js';

export function useHttp2() {
  const serve = useConnector();

  async function listen(options: ServerOptions = {}, handler?: RequestHandler) {
    const site = await serve({ http2: true, ...options }, handler);
    const { recording, port, server } = site;
    return {
      ...site,
      handed: () => once(server, 'request') as Promise<[IncomingMessage, ServerResponse]>,
      findings: () => recording.query((store) => diagnose(store, { port })).findings,
      /** The server's requests, oldest first, once so many are over. */
      requests: (count = 1) =>
        vi.waitFor(() => {
          const found = recording.query((store) => store.requests({ port }, { limit: 5000 }));
          const over = found.filter(({ outcome }) => outcome !== 'pending').toSorted((a, b) => a.number - b.number);
          if (over.length < count) throw new Error(`Only ${over.length} requests are over`);
          return over;
        }, PATIENCE),
    };
  }

  /** A server, with Node's client connected to it. */
  async function connect(options?: ServerOptions, handler?: RequestHandler) {
    const site = await listen(options, handler);
    const client = await http2Client(site.url);
    return {
      ...site,
      ...client,
      /** Opens a stream, and gives the test the handler's part. For a server whose handler does nothing. */
      async begin(path = '/', fields?: OutgoingHttpHeaders) {
        const stream = client.open(path, fields);
        const [req, res] = await site.handed();
        return { stream, req, res };
      },
    };
  }
  return { listen, connect };
}

export const POST = { ':method': 'POST' };
