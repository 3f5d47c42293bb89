// Where a body ends: RFC 9112 §6.
import type { Head, RequestHead, ResponseHead } from './head.js';
import { invalidRequest, invalidResponse, type ParseError } from './parse-error.js';
import { tokensOf } from './syntax.js';

export type Framing =
  | { readonly kind: 'none' }
  /** Never 0: that is `none`. */
  | { readonly kind: 'length'; readonly length: number }
  | { readonly kind: 'chunked' }
  /** The body runs until the connection closes. */
  | { readonly kind: 'close' }
  /** After a 101, or a 2xx to CONNECT: what follows is not HTTP. */
  | { readonly kind: 'tunnel' };

export const NO_BODY: Framing = { kind: 'none' };
export const CHUNKED: Framing = { kind: 'chunked' };
const UNTIL_CLOSE: Framing = { kind: 'close' };
const TUNNEL: Framing = { kind: 'tunnel' };

const BAD_LENGTH = 'Content-Length is not a single whole number';

/** `lenient` accepts what some servers do: a repeated, equal Content-Length, and other codings before `chunked`. */
export function requestFraming(head: RequestHead, lenient = false): Framing | ParseError {
  if (head.transferEncoding !== undefined) {
    const codings = tokensOf(head.transferEncoding);
    const chunkedAt = codings.indexOf('chunked');
    if (codings.length === 0 || (chunkedAt !== -1 && chunkedAt !== codings.length - 1)) {
      return invalidRequest('chunked is not the last transfer coding', 'Transfer-Encoding');
    }
    // A parser that heeds only the last of several headers would find no body.
    if (!lenient && codings.length !== head.transferEncoding.split(',').length) {
      return invalidRequest('a transfer coding is empty', 'Transfer-Encoding');
    }
    if (chunkedAt === 0 || (lenient && chunkedAt > 0)) return CHUNKED;
    return invalidRequest('the transfer coding is not supported', 'Transfer-Encoding', 501);
  }
  if (head.contentLength === undefined) return NO_BODY;
  return framingOfLength(head.contentLength, lenient) ?? invalidRequest(BAD_LENGTH, 'Content-Length');
}

/** `method` is the request's. An interim response has no body, and another head follows it. */
export function responseFraming(head: ResponseHead, method: string): Framing | ParseError {
  const { status } = head;
  if (status === 101 || (method === 'CONNECT' && status >= 200 && status < 300)) return TUNNEL;
  if (method === 'HEAD' || !statusHasBody(status)) return NO_BODY;
  if (head.transferEncoding !== undefined) {
    return tokensOf(head.transferEncoding).at(-1) === 'chunked' ? CHUNKED : UNTIL_CLOSE;
  }
  if (head.contentLength === undefined) return UNTIL_CLOSE;
  return framingOfLength(head.contentLength, true) ?? invalidResponse(BAD_LENGTH, 'Content-Length');
}

export const statusHasBody = (status: number): boolean => status >= 200 && status !== 204 && status !== 304;

/** Why two parsers could disagree on where this message ends. Its connection must not be used again. */
export function framingDoubt(head: RequestHead | ResponseHead): string | undefined {
  if (head.transferEncoding === undefined) return head.doubt;
  if (head.contentLength !== undefined) return 'the message has both Content-Length and Transfer-Encoding';
  return head.version === '1.1' ? head.doubt : 'an HTTP/1.0 message has Transfer-Encoding';
}

/** What Content-Length promises, where it is valid and nothing overrides it. */
export const declaredLength = (head: Head): number | undefined =>
  head.contentLength === undefined || head.transferEncoding !== undefined
    ? undefined
    : parseLength(head.contentLength, true);

export function parseLength(text: string, mayRepeat = false): number | undefined {
  if (mayRepeat && text.includes(',')) {
    const [first = '', ...others] = tokensOf(text);
    return others.every((other) => other === first) ? parseLength(first) : undefined;
  }
  const length = /^\d+$/.test(text) ? Number(text) : NaN;
  return Number.isSafeInteger(length) ? length : undefined;
}

function framingOfLength(text: string, mayRepeat: boolean): Framing | undefined {
  const length = parseLength(text, mayRepeat);
  if (length === undefined) return undefined;
  return length === 0 ? NO_BODY : { kind: 'length', length };
}
