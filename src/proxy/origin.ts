import { UsageError } from '../model/errors.js';
import { refuse } from '../model/values.js';

/** Where requests go. Nothing in a request can change it. */
export interface Origin {
  readonly scheme: 'http' | 'https' | 'ajp';
  /** An IPv6 address is without its brackets. */
  readonly host: string;
  readonly port: number;
  /** As a Host header has it. */
  readonly authority: string;
  /** From the URL's credentials. Never to be stored or shown. */
  readonly authorization: string | undefined;
}

const DEFAULT_PORTS = { http: 80, https: 443, ajp: 8009 };
const EXPECTED = 'an http://, https:// or ajp:// URL, such as http://127.0.0.1:8080';

export function parseOrigin(text: string, name: string): Origin {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const scheme = url?.protocol.slice(0, -1);
  if (!url?.hostname || url.port === '0' || (scheme !== 'http' && scheme !== 'https' && scheme !== 'ajp')) {
    return refuse(name, EXPECTED, withoutSecrets(text));
  }
  if (url.pathname.length > 1 || url.search || url.hash) {
    throw new UsageError(`${name} must have no path or query: each request keeps its own`);
  }
  return {
    scheme,
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port) || DEFAULT_PORTS[scheme],
    authority: url.host,
    authorization: url.username || url.password ? basic(`${url.username}:${url.password}`) : undefined,
  };
}

export const formatOrigin = ({ scheme, authority }: Origin): string => `${scheme}://${authority}`;

/** For text that is no URL, so it errs towards hiding too much. */
const withoutSecrets = (text: string): string => text.replace(/^(\w+:\/\/)?.*@/s, '$1').replace(/[?#].*/s, '');

function basic(escaped: string): string {
  const bytes = escaped.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return `Basic ${Buffer.from(bytes, 'latin1').toString('base64')}`;
}
