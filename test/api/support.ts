import { request, type IncomingHttpHeaders } from 'node:http';
import { onTestFinished } from 'vitest';
import { startDashboard } from '../../src/api/server.js';
import { resolveSettings, type DashboardOptions } from '../../src/api/settings.js';

export const ANY_PORT = { host: '127.0.0.1', port: 0 };

/** Unlike fetch, this sends any Host and leaves the path as it is. */
export function send(url: string, path: string, headers: Record<string, string> = {}, method = 'GET') {
  return new Promise<{ status: number; headers: IncomingHttpHeaders; text: string }>((resolve, reject) => {
    request(url, { path, headers, method, agent: false }, async (response) => {
      const text = Buffer.concat(await response.toArray()).toString();
      resolve({ status: response.statusCode!, headers: response.headers, text });
    })
      .on('error', reject)
      .end();
  });
}

export const json = async (url: string, path: string) => JSON.parse((await send(url, path)).text);

export const start = async (db: string, options: Partial<DashboardOptions> = {}) =>
  startDashboard(await resolveSettings({ db, address: ANY_PORT, ...options }, {}));

/** A dashboard that stops with the test. */
export async function startForTest(db: string, options?: Partial<DashboardOptions>) {
  const dashboard = await start(db, options);
  onTestFinished(() => dashboard.close());
  return dashboard.url;
}
