// What every request passes before it reaches a route.
import { createHash, timingSafeEqual } from 'node:crypto';
import { isIP } from 'node:net';
import { hostname } from 'node:os';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { isLoopbackIp, type DashboardSettings } from './settings.js';

export const SAFETY_HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cross-origin-resource-policy': 'same-origin',
  'cache-control': 'no-store',
};

const SIGN_IN = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>conntrace</title>
<h1>conntrace</h1>
<p>This dashboard needs its token: the value of <code>CONNTRACE_DASHBOARD_TOKEN</code> where it runs.</p>
<form><label>Token <input name="token" type="password" required autofocus></label> <button>Open</button></form>
`;

export function guard(app: FastifyInstance, settings: DashboardSettings): void {
  const isOurs = hostTest(settings);
  const { token } = settings;

  app.addHook('onRequest', async (request, reply) => {
    reply.headers(SAFETY_HEADERS);
    if (!isOurs(request.headers.host)) {
      const error = 'The Host header does not name this dashboard. To allow a name, set CONNTRACE_DASHBOARD_HOSTS.';
      return reply.code(403).send({ error });
    }
    if (request.method !== 'GET' && request.method !== 'HEAD') {
      return reply.code(405).header('allow', 'GET, HEAD').send({ error: 'The API is read-only: use GET.' });
    }
    return token === undefined ? undefined : demandToken(request, reply, token);
  });
}

/** Another site can point its own name at this address and then read the answers, so only known names will do. */
export function hostTest({ address, ip, hosts }: DashboardSettings): (header: string | undefined) => boolean {
  const local = isLoopbackIp(ip);
  const names = new Set(['localhost', address.host.toLowerCase(), ...hosts]);
  if (!local) names.add(hostname().toLowerCase());
  return (header = '') => {
    const match = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d{1,5})?$/.exec(header.toLowerCase());
    const name = match?.[1] ?? match?.[2] ?? '';
    return names.has(name) || (local ? isLoopbackIp(name) : isIP(name) !== 0);
  };
}

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
const same = (given: unknown, wanted: string): boolean =>
  typeof given === 'string' && timingSafeEqual(digest(given), digest(wanted));

/** Programs send the token in a header. A browser brings it once in the address, and trades it for a cookie. */
function demandToken(request: FastifyRequest, reply: FastifyReply, token: string): FastifyReply | undefined {
  // Cookies are shared between the ports of a host, so each dashboard's has its own name.
  const cookie = { name: `conntrace-${request.port ?? 0}`, value: digest(`cookie ${token}`).toString('hex') };
  const isPage = !request.url.startsWith('/api/');

  if (isPage && same((request.query as { token?: unknown }).token, token)) {
    const rest = new URLSearchParams(request.url.slice(request.url.indexOf('?')));
    rest.delete('token');
    const path = /^(\/[\w-]+)*(?=\?)/.exec(request.url)?.[0] || '/';
    reply.header('set-cookie', `${cookie.name}=${cookie.value}; Path=/; HttpOnly; SameSite=Lax`);
    return reply.redirect(rest.size > 0 ? `${path}?${rest.toString()}` : path, 303);
  }

  const bearer = /^Bearer +(.+)$/i.exec(request.headers.authorization ?? '')?.[1];
  const kept = new RegExp(`(?:^|; *)${cookie.name}=(\\w+)`).exec(request.headers.cookie ?? '')?.[1];
  if (same(bearer, token) || same(kept, cookie.value)) return undefined;

  reply.code(401).header('www-authenticate', 'Bearer');
  if (isPage) return reply.type('text/html; charset=utf-8').send(SIGN_IN);
  return reply.send({
    error: 'The token is missing or wrong. Send "Authorization: Bearer TOKEN", or reload the page.',
  });
}
