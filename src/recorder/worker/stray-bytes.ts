// What is left of a body that was longer than its Content-Length is read as the start of the next request. So is a
// line of another protocol. Neither may be kept as a method or a path.
import type { ExchangeRecord } from '../../model/records.js';
import { REDACTED } from '../../model/secrets.js';

/** Those of HTTP, WebDAV and UPnP, and a few that caches and scanners use. */
const METHODS = new Set(
  `GET POST PUT DELETE HEAD OPTIONS PATCH CONNECT TRACE QUERY PRI LINK UNLINK SOURCE SEARCH ACL BIND REBIND UNBIND
  CHECKIN CHECKOUT UNCHECKOUT COPY MOVE LABEL LOCK UNLOCK MERGE MKACTIVITY MKCALENDAR MKCOL MKREDIRECTREF MKWORKSPACE
  ORDERPATCH PROPFIND PROPPATCH REPORT UPDATE UPDATEREDIRECTREF BASELINE-CONTROL VERSION-CONTROL M-SEARCH NOTIFY
  SUBSCRIBE UNSUBSCRIBE PURGE BAN REFRESH DEBUG TRACK`.split(/\s+/),
);
/** OpenTelemetry's name for a method that is not given. */
const HIDDEN_METHOD = '_OTHER';
const OWN_METHOD = /^[A-Z][A-Z_-]{0,19}$/;
/** The line ends in a real request's method and target. */
const GLUED = new RegExp(String.raw`(?<!^)(?:${[...METHODS].join('|')})[ \t]+((?:[/*]|https?:\/\/)\S*)$`);
const TARGET_START = /^(?:\*$|[a-z][\w+.-]*:\/\/)/i;
const MAX_REMEMBERED = 100;

type Line = Pick<ExchangeRecord, 'method' | 'path'>;

export class StrayBytes {
  /** For each connection, its newest request with a Content-Length. */
  readonly #withBody = new WeakMap<object, ExchangeRecord>();
  /**
   * The latest lines that were hidden, and what was kept of each, so that they are hidden again where a proxy forwards
   * them.
   */
  readonly #hidden = new Map<string, Line>();

  /** Takes stray bytes out of the exchange's method and its path, which is still as it was on the wire. */
  hide(connection: object, exchange: ExchangeRecord): void {
    const { method, path, causedBy } = exchange;
    const forwarded = causedBy && this.#hidden.size > 0 ? this.#hidden.get(`${method} ${path}`) : undefined;
    const kept = forwarded ?? this.#judge(connection, exchange);
    if (exchange.requestLength) this.#withBody.set(connection, exchange);
    if (!kept) return;
    this.#hidden.set(`${method} ${path}`, kept);
    if (this.#hidden.size > MAX_REMEMBERED) this.#hidden.delete(this.#hidden.keys().next().value!);
    Object.assign(exchange, kept);
  }

  /** Undefined for a line that can be kept whole. */
  #judge(connection: object, { method, path, version, number }: ExchangeRecord): Line | undefined {
    if (method === null || path === null) return undefined;
    // HTTP/0.9 has no keep-alive, and any line that begins with "GET /" passes for it.
    if (version === '0.9' && number > 1) return { method, path: REDACTED };
    const known = METHODS.has(method);
    const glued = known && !/[ \t]/.test(path) ? null : GLUED.exec(`${method} ${path}`);
    if (glued) return { method: HIDDEN_METHOD, path: glued[1]! };
    if (!known) {
      const before = this.#withBody.get(connection);
      const followsBody = before?.number === number - 1 && before.method !== method;
      if (followsBody || !OWN_METHOD.test(method)) return { method: HIDDEN_METHOD, path: REDACTED };
    }
    const isTarget = path[0] === '/' || TARGET_START.test(path) || (method === 'CONNECT' && /^\S+$/.test(path));
    return isTarget ? undefined : { method, path: REDACTED };
  }
}
