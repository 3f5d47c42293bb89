// Jaeger's query API, in either dialect. Up to 2.20 it serves /api/services and /api/traces, whose shape has never
// changed. Later versions have only /api/v3, which early ones spelled differently, so that is the second choice.
import { unescape } from 'node:querystring';
import { codeOf, ConntraceError, messageOf, UsageError } from '../../model/errors.js';
import { REDACTED } from '../../model/secrets.js';
import { parseHttpUrl } from '../../model/values.js';
import { formatTime, formatTimeout } from '../../model/format.js';
import { isObject } from '../carry/codec.js';
import { MAX_DOCUMENT_BYTES } from './documents.js';
import { spansIn, type TracedSpan } from './formats.js';

export const TOKEN_VARIABLE = 'CONNTRACE_JAEGER_TOKEN';
const TIMEOUT_MS = 120_000;
const MAX_REDIRECTS = 5;
const MAX_QUOTED = 300;

export interface Query {
  service: string;
  /** When a span starts, in whole epoch milliseconds. Both ends count. */
  from: number;
  to: number;
  minDurationMs?: number;
  tags?: Record<string, string>;
  /** The most traces. */
  limit: number;
}

/** Whole traces, with the spans of other services and times. `errors` are what Jaeger reported beside them. */
export type Answer = { spans: TracedSpan[]; errors: string[] } | 'too large' | 'limit too high';

interface Reply {
  status: number;
  /** Undefined where the body is too large. */
  body: string | undefined;
  json: Record<string, unknown> | undefined;
}

type Parameters = Record<string, string | number | undefined>;

const DIALECTS = [
  {
    root: 'api',
    services: 'data',
    parameters: ({ service, from, to, minDurationMs, tags, limit }: Query): Parameters => ({
      service,
      start: from * 1000,
      end: to * 1000,
      minDuration: minDurationMs ? `${minDurationMs}ms` : undefined,
      tags: JSON.stringify(tags),
      limit,
      raw: 'true',
    }),
  },
  {
    root: 'api/v3',
    services: 'services',
    parameters: ({ service, from, to, minDurationMs, tags, limit }: Query): Parameters => ({
      'query.serviceName': service,
      'query.startTimeMin': formatTime(from),
      'query.startTimeMax': formatTime(to),
      'query.durationMin': minDurationMs ? `${minDurationMs}ms` : undefined,
      'query.attributes': JSON.stringify(tags),
      'query.searchDepth': limit,
      'query.rawTraces': 'true',
    }),
  },
] as const;

export class JaegerApi {
  /** Its URL without credentials. */
  readonly name: string;
  readonly #authorization: string | undefined;
  readonly #signal: AbortSignal;
  #dialect: (typeof DIALECTS)[number] = DIALECTS[0];

  constructor(url: string, token: string | undefined, signal: AbortSignal) {
    const { origin, pathname, username, password } = parseHttpUrl(url, '--jaeger', 'http://127.0.0.1:16686');
    const bearer = token?.trim().replace(/^Bearer +/i, '');
    if (bearer && !/^[!-~]+$/.test(bearer))
      throw new UsageError(`${TOKEN_VARIABLE} must be one word of printable ASCII.`);
    const basic = Buffer.from(unescape(`${username}:${password}`)).toString('base64');
    this.#authorization = bearer ? `Bearer ${bearer}` : username ? `Basic ${basic}` : undefined;
    // What a browser's address bar shows will do.
    this.name = origin + pathname.replace(/\/(?:search|trace\/[\da-f]+|api(?:\/v3)?)?\/*$/, '');
    this.#signal = signal;
  }

  /** Ask this first: it finds the dialect. */
  async services(): Promise<string[]> {
    for (const dialect of DIALECTS) {
      const reply = await this.#get(`${dialect.root}/services`);
      if (reply.status !== 200 && reply.status !== 404) throw this.#refusal(reply);
      const names = reply.json?.[dialect.services];
      if (reply.status === 404 || names === undefined) continue;
      this.#dialect = dialect;
      return [names]
        .flat()
        .filter((name): name is string => typeof name === 'string' && name !== '')
        .sort();
    }
    throw new ConntraceError(
      `${this.name} does not serve Jaeger's API. Give the URL of Jaeger's page, usually on port 16686, not that of its OTLP port.`,
    );
  }

  async search(query: Query): Promise<Answer> {
    const given = Object.entries(this.#dialect.parameters(query)).filter(([, value]) => value !== undefined);
    const search = new URLSearchParams(given.map(([name, value]): [string, string] => [name, String(value)]));
    const reply = await this.#get(`${this.#dialect.root}/traces?${search.toString()}`);
    const { status, body, json } = reply;
    if (body === undefined) return 'too large';
    if (status === 404 && /no traces found/i.test(body)) return { spans: [], errors: [] };
    if (status !== 200 && /search.?depth/i.test(body) && query.limit > 1) return 'limit too high';
    const spans = status === 200 && (json?.data === null ? [] : spansIn(json));
    if (!spans) throw this.#refusal(reply);
    return { spans, errors: errorsIn(json).map((error) => this.#quote(error)) };
  }

  async #get(path: string): Promise<Reply> {
    const stop = new AbortController();
    const abort = (): void => stop.abort();
    const timer = setTimeout(abort, TIMEOUT_MS);
    this.#signal.addEventListener('abort', abort);
    try {
      this.#signal.throwIfAborted();
      const response = await this.#follow(new URL(`${this.name}/${path}`), stop.signal);
      const body = await bodyOf(response);
      return { status: response.status, body, json: objectIn(body) };
    } catch (error) {
      if (error instanceof ConntraceError || this.#signal.aborted) throw error;
      const cause = (error as Error).cause ?? error;
      const reason = stop.signal.aborted
        ? `no answer in ${formatTimeout(TIMEOUT_MS)}`
        : messageOf(cause) || codeOf(cause);
      throw new ConntraceError(`Jaeger at ${this.name} cannot be read: ${this.#quote(reason ?? 'no reason given')}.`);
    } finally {
      clearTimeout(timer);
      this.#signal.removeEventListener('abort', abort);
    }
  }

  /** Follows redirects within the origin that the user named, which is the only one that may see the credentials. */
  async #follow(url: URL, signal: AbortSignal): Promise<Response> {
    const headers = { accept: 'application/json', ...(this.#authorization && { authorization: this.#authorization }) };
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const response = await fetch(url, { headers, signal, redirect: 'manual' });
      const location = response.headers.get('location');
      if (response.status < 300 || response.status > 399 || location === null) return response;
      await response.body?.cancel();
      const next = new URL(location, url);
      if (next.origin !== url.origin) {
        throw new ConntraceError(
          `${this.name} redirects to ${this.#quote(next.origin)}, which was not asked. If Jaeger is there, give that URL; ` +
            `if that is a sign-in page, set ${TOKEN_VARIABLE}.`,
        );
      }
      url = next;
    }
    throw new ConntraceError(`${this.name} redirects more than ${MAX_REDIRECTS} times.`);
  }

  #refusal({ status, body = '', json }: Reply): ConntraceError {
    if (status === 401 || status === 403) {
      const advice = this.#authorization
        ? 'It did not accept the credentials'
        : `Set ${TOKEN_VARIABLE} to a bearer token`;
      return new ConntraceError(`Jaeger at ${this.name} answered ${status}. ${advice}.`);
    }
    const said =
      status === 200 ? 'with something other than traces' : (errorsIn(json)[0] ?? (body.includes('<') ? '' : body));
    return new ConntraceError(`Jaeger at ${this.name} answered ${`${status} ${this.#quote(said)}`.trim()}.`);
  }

  /** A gateway may repeat the request's headers in its error. */
  #quote(text: string): string {
    const secret = this.#authorization?.split(' ')[1];
    return (secret ? text.replaceAll(secret, REDACTED) : text).replace(/\s+/g, ' ').trim().slice(0, MAX_QUOTED);
  }
}

async function bodyOf({ body }: Response): Promise<string | undefined> {
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
    if ((bytes += chunk.length) > MAX_DOCUMENT_BYTES) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

function objectIn(body = ''): Reply['json'] {
  try {
    const json: unknown = JSON.parse(body);
    return isObject(json) ? json : undefined;
  } catch {
    return undefined;
  }
}

const errorsIn = (json: Reply['json']): string[] =>
  [json?.errors, json?.error]
    .flat()
    .filter(isObject)
    .map(({ msg, message }) => msg ?? message)
    .filter((text) => typeof text === 'string');
