// What a server's first bytes say of a client that has come to the wrong port.
import { foreignFacts, misspoken, type Spoken } from '../model/spoken.js';
import { inferred, seen, type Reason } from './reason.js';

export const PAGE_BYTES = 1024;
/** The pages with which nginx, httpd, Tomcat and Go answer plain HTTP on a TLS port. */
const WANTS_TLS =
  /plain HTTP request was sent to HTTPS port|speaking plain HTTP to an SSL-enabled|host and port requires TLS|HTTP request to an HTTPS server/;
const CLOSES = /^HTTP\/1\.0|\nconnection: *close/i;

/** `answer` is the start of a response to plain HTTP. A proxy may only be passing the page on, but then it seldom closes. */
export const tlsWanted = (answer: string): Reason | undefined =>
  answer.startsWith(' 400', 8) && WANTS_TLS.test(answer) && CLOSES.test(answer)
    ? inferred('invalid_request', misspoken('http', 'tls'))
    : undefined;

/** For a client that speaks `own`. Undefined for bytes that may well be the answer that it expects. */
export function afterFirstAnswer(first: Buffer, own: Spoken, encrypted: boolean): Reason | undefined {
  const start = first.toString('latin1', 0, PAGE_BYTES);
  const facts = foreignFacts('server', first, own);
  if (facts) return seen('invalid_response', facts);
  return own === 'http' && !encrypted ? tlsWanted(start) : undefined;
}
