import { lookup } from 'node:dns/promises';
import { BlockList, isIP } from 'node:net';
import { resolve } from 'node:path';
import { codeOf, ConntraceError, UsageError } from '../model/errors.js';
import { parseHttpUrl, readUrl, type Address } from '../model/values.js';
import { variableText } from '../recorder/options.js';

export interface DashboardOptions {
  db: string;
  address: Address;
  /** Default: `CONNTRACE_DASHBOARD_TOKEN`. */
  token?: string;
  /** Default: `CONNTRACE_JAEGER_URL`. */
  jaegerUrl?: string;
  /** Further names for the Host header, with commas between. Default: `CONNTRACE_DASHBOARD_HOSTS`. */
  hosts?: string;
}

export interface DashboardSettings {
  db: string;
  /** As it was given, and the IP address that this means. */
  address: Address;
  ip: string;
  token: string | undefined;
  jaegerUrl: string | null;
  hosts: string[];
}

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** For text that was typed or sent, which may be no address at all, or any spelling of one. */
export const isLoopbackIp = (ip: string): boolean =>
  isIP(ip) !== 0 && LOOPBACK.check(ip, isIP(ip) === 6 ? 'ipv6' : 'ipv4');

export async function resolveSettings(
  options: DashboardOptions,
  env: NodeJS.ProcessEnv = process.env,
): Promise<DashboardSettings> {
  const { address } = options;
  const token = (options.token ?? env.CONNTRACE_DASHBOARD_TOKEN)?.trim() || undefined;
  const jaegerUrl = options.jaegerUrl ?? variableText(env, 'CONNTRACE_JAEGER_URL');
  const hosts = (options.hosts ?? variableText(env, 'CONNTRACE_DASHBOARD_HOSTS'))?.match(/[^\s,]+/g)?.map(hostIn) ?? [];
  if (token && !/^[ -~]+$/.test(token)) throw new UsageError("The dashboard's token must be printable ASCII.");

  // The address that is judged here is the one that is bound.
  const { address: ip } = await lookup(address.host).catch((error: unknown) => {
    throw new ConntraceError(`Cannot serve the dashboard on ${address.host}: no such host (${codeOf(error)}).`);
  });
  if (!isLoopbackIp(ip) && !token) {
    throw new UsageError(
      `Other machines can reach ${address.host}, so the dashboard needs a token there. ` +
        'Set CONNTRACE_DASHBOARD_TOKEN to a long random text, or listen on 127.0.0.1.',
    );
  }
  return {
    db: resolve(options.db),
    address,
    ip,
    token,
    jaegerUrl: jaegerUrl ? parseJaegerUrl(jaegerUrl) : null,
    hosts,
  };
}

/** The host in a name, a `name:port` or a URL. */
const hostIn = (text: string): string => (readUrl(text)?.hostname ?? text).replace(/^\[|]$/g, '').toLowerCase();

/** It becomes a link, so no other scheme will do. People paste the address of the page that they are on. */
function parseJaegerUrl(text: string): string {
  const { origin, pathname } = parseHttpUrl(text, "Jaeger's URL", 'http://127.0.0.1:16686');
  return origin + pathname.replace(/(\/search|\/trace\/\w+)?\/*$/, '');
}
