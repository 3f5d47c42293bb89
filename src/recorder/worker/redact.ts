import { REDACTED } from '../../model/secrets.js';
import type { RecorderSettings } from '../options.js';
import { clip, CUT } from '../protocol.js';

export type PathRules = Pick<RecorderSettings, 'keepQuery' | 'redactPath' | 'ignorePath'>;

/** A mark as it is, or escaped once or twice, as it is in a URL inside a URL. */
const spelt = (mark: string): string => `(?:[${mark}]|%(?:25)?${mark.charCodeAt(0).toString(16)})`;
const [COLON, SLASH, AT, EQUALS] = [':', '/', '@', '='].map(spelt);

/** Servers merge a path's double slashes, so a URL in one may have lost its second. */
const USERINFO = new RegExp(String.raw`((?:${COLON}|^\/)(${SLASH})\2?)(?:(?!\2)[^/?#&])+${AT}`, 'gi');
/** What follows the colon is no port, so it is a password with a mark that should have been escaped. */
const UNESCAPED_USERINFO = /(:\/\/)[^/?#:@[]*:(?!\d*(?:[/?#&]|$))[^@]{1,1024}@(?:[^/?#]*@)?/g;
const SCHEMELESS_USERINFO = /\/[^/:@]+:[^/]*@/g;
/** `;jsessionid=…` and other secret parameters in a path, also after a `&` that lacks its `?`. */
const SECRET_PARAMETER = new RegExp(
  String.raw`((?:${spelt(';')}|${spelt('&')})[\w.-]{0,32}?(?:sess|sid|token|key|secret|pass|pwd|auth|sig)[\w.-]{0,32}${EQUALS})[^/;&]*`,
  'gi',
);
const SESSION_IN_QUERY = new RegExp(String.raw`((?:jsession|phpsess)id${EQUALS})[^&#]*`, 'gi');
/** ASP.NET's session without cookies: `/(S(lit3py55t21z5v55vlm25s55))/`. */
const ASP_SESSION = /\/\([ASF]\([^/]*/g;
const ESCAPED_QUERY = /%(?:25)?3f/i;
const HAS_VALUE = new RegExp(EQUALS!, 'i');

/** Makes request targets fit to keep. */
export class PathFilter {
  readonly #keepQuery: boolean;
  readonly #redact: RegExp | undefined;
  readonly #ignore: RegExp | undefined;

  constructor({ keepQuery, redactPath, ignorePath }: PathRules) {
    this.#keepQuery = keepQuery;
    this.#redact = redactPath && new RegExp(redactPath, `${stateless(redactPath)}g`);
    this.#ignore = ignorePath && new RegExp(ignorePath, stateless(ignorePath));
  }

  /** The target without its secrets, or undefined for an exchange that is not to be kept. */
  apply(given: string): string | undefined {
    if (!this.#ignore && !this.#redact && !/[?#;@%&(…]/.test(given)) return clip(given);
    // The part that a cut went through may be the start of a secret that no rule would know.
    const cut = given.endsWith(CUT);
    const target = withoutCredentials(cut ? given.slice(0, lastMarkIn(given) + 1) : given);
    const queryAt = target.search(/[?#]/);
    const query = queryAt < 0 ? '' : target.slice(queryAt);
    let path = queryAt < 0 ? target : target.slice(0, queryAt);
    if (this.#ignore?.test(path)) return undefined;

    if (/[;@%&(]/.test(path)) path = redactPath(path, this.#keepQuery);
    if (this.#redact) path = path.replace(this.#redact, (match) => match && REDACTED);
    const kept = this.#keepQuery ? query.replace(SESSION_IN_QUERY, `$1${REDACTED}`) : redactQuery(query);
    return clip(path + kept + (cut ? CUT : ''));
  }
}

const lastMarkIn = (text: string): number => Math.max(text.lastIndexOf('/'), text.lastIndexOf('?'));

/** Removes the user and password of the target itself, which may be a CONNECT's, and of any URL in it. */
function withoutCredentials(target: string): string {
  if (!/@|%(?:25)?40/.test(target)) return target;
  if (!/^(?:\/|[a-z][\w+.-]*:\/\/)/i.test(target)) return target.replace(/^.*(?:@|%40)/s, '');
  return target.replace(UNESCAPED_USERINFO, '$1').replace(USERINFO, '$1');
}

function redactPath(given: string, keepQuery: boolean): string {
  let path = given.replace(SECRET_PARAMETER, `$1${REDACTED}`).replace(ASP_SESSION, `/${REDACTED}`);
  if (path.includes('@')) path = path.replace(SCHEMELESS_USERINFO, `/${REDACTED}@`);
  const query = keepQuery ? null : ESCAPED_QUERY.exec(path);
  return query && HAS_VALUE.test(path.slice(query.index)) ? path.slice(0, query.index) + query[0] + REDACTED : path;
}

/** A part without `=` may be a flag or a bare token; its length is all there is to tell them by. */
const MAX_FLAG_LENGTH = 12;
/** What a parameter's name looks like. A query that is JSON, or is escaped whole, does not match. */
const NAME = /^(?:[\w.$:+[\]-]|%(?:5[bd]|2[04]|[89a-f][\da-f])){0,64}$/i;

function redactQuery(query: string): string {
  return query.replace(/([?#&])([^&=#]*)(=[^&#]*)?/g, (part, mark: string, name: string, value?: string) => {
    if (!NAME.test(name)) return mark + REDACTED;
    // Base64 ends in padding, which is no value.
    if (value === undefined || /^=+$/.test(value)) return name.length > MAX_FLAG_LENGTH ? mark + REDACTED : part;
    return `${mark}${name}=${REDACTED}`;
  });
}

const stateless = (pattern: RegExp): string => pattern.flags.replace(/[gy]/g, '');
