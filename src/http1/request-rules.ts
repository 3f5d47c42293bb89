// What a server requires of a well-formed head, and what the head asks of the server.
import { isModern, type RequestHead } from './head.js';
import { invalidRequest, type ParseError } from './parse-error.js';
import { hasToken } from './syntax.js';

const HOST = /^(?:\[[\da-f:.]+(?:%[\w.~%-]+)?\]|[\w.~%-]*)(?::\d*)?$/i;
const AUTHORITY_OF_URL = /^[a-z]+:\/\/(?:[^/?#]*@)?([^/?#]*)/i;
const ONLY_CONTINUE = /^100-continue(?:[ \t]*,[ \t]*100-continue)*$/i;
const SLASH = 0x2f;
const ASTERISK = 0x2a;

/** Why a server would refuse this head, framing apart. Other servers may accept it. */
export function checkRequest(head: RequestHead): ParseError | undefined {
  const { host, target, version } = head;
  const misplaced = checkAsterisk(head.method, target);
  if (misplaced) return misplaced;
  if (head.hostCount > 1) return invalidRequest('the request has more than one Host header', 'Host');
  if (host === undefined) {
    if (isModern(version)) return invalidRequest('the request has no Host header', 'Host');
  } else if (!HOST.test(host)) {
    return invalidRequest('the Host header is not a host and port', 'Host');
  } else if (target.charCodeAt(0) !== SLASH) {
    const authority = AUTHORITY_OF_URL.exec(target)?.[1];
    if (authority !== undefined && authority.toLowerCase() !== host.toLowerCase()) {
      return invalidRequest('the Host header and the request target name different hosts', 'Host');
    }
  }
  if (head.expect !== undefined && isModern(version) && !expectsContinue(head)) {
    return invalidRequest('the request expects something other than 100-continue', 'Expect', 417);
  }
  return undefined;
}

/** `*` is a whole target, and only that of OPTIONS (RFC 9112 §3.2.4). */
export function checkAsterisk(method: string, target: string): ParseError | undefined {
  if (target.charCodeAt(0) !== ASTERISK || (method === 'OPTIONS' && target === '*')) return undefined;
  return invalidRequest('the request target begins with *, which only OPTIONS * may');
}

/** An HTTP/1.0 client cannot be sent a 100, so its expectation is ignored (RFC 9110 §10.1.1). */
export const expectsContinue = (head: RequestHead): boolean =>
  head.expect !== undefined && isModern(head.version) && ONLY_CONTINUE.test(head.expect);

export const wantsUpgrade = (head: RequestHead): boolean =>
  head.upgrade !== undefined && hasToken(head.connection, 'upgrade');
