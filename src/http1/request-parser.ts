import { RequestHead, type HttpVersion } from './head.js';
import { HeadParser, OPENING_LENGTH } from './head-parser.js';
import { invalidRequest, ParseError } from './parse-error.js';
import { isBlank, sliceTrimmed, tokenEnd } from './syntax.js';

const TLS_HANDSHAKE = '\x16';
const TLS_MAJOR_VERSION = '\x03';
/** As Node's parser has it: any visible ASCII, after a start that fits one of the forms. */
const TARGET = /^(?:[/*]|[a-z]+:\/\/)[\x21-\x7e]*$/i;
const AUTHORITY = /^[\x21-\x7e]+$/;
const ANY_VERSION = /^HTTP\/\d+(?:\.\d+)?$/;

export const checkTarget = (method: string, target: string): ParseError | undefined =>
  (method === 'CONNECT' ? AUTHORITY : TARGET).test(target)
    ? undefined
    : invalidRequest('the request target is not a valid URL or path');

export class RequestParser extends HeadParser<RequestHead> {
  protected checkOpening(text: string): ParseError | undefined {
    if (text === TLS_HANDSHAKE) return undefined;
    if (text.startsWith(TLS_HANDSHAKE + TLS_MAJOR_VERSION)) {
      return new ParseError('tls_on_plain_port', 400, 'the first bytes are a TLS handshake');
    }
    const length = Math.min(text.length, OPENING_LENGTH);
    const end = tokenEnd(text, 0, length);
    return end === length || (end > 0 && isBlank(text.charCodeAt(end))) ? undefined : notAMethod();
  }

  protected readFirstLine(line: string): RequestHead | ParseError {
    const methodEnd = tokenEnd(line, 0, line.length);
    if (methodEnd === 0 || !isBlank(line.charCodeAt(methodEnd))) return notAMethod();
    const method = line.slice(0, methodEnd);

    let versionStart = line.length;
    while (!isBlank(line.charCodeAt(versionStart - 1))) versionStart--;
    const target = sliceTrimmed(line, methodEnd, versionStart);
    const last = line.slice(versionStart);

    if (target === '') {
      return method === 'GET' && TARGET.test(last)
        ? new RequestHead(method, last, '0.9')
        : invalidRequest('the request line lacks a target or a version');
    }
    if (last === 'HTTP/1.1') return this.#withTarget(method, target, '1.1');
    if (last === 'HTTP/1.0') return this.#withTarget(method, target, '1.0');
    if (!ANY_VERSION.test(last)) return invalidRequest('the request line does not end with an HTTP version');
    const detail = method === 'PRI' ? 'the client speaks HTTP/2' : 'the HTTP version is neither 1.0 nor 1.1';
    return invalidRequest(detail, undefined, 505);
  }

  protected invalid(detail: string, header?: string): ParseError {
    return invalidRequest(detail, header);
  }

  protected tooLargeStatus(inFirstLine: boolean): number {
    return inFirstLine ? 414 : 431;
  }

  protected hasFields(head: RequestHead): boolean {
    return head.version !== '0.9';
  }

  #withTarget(method: string, target: string, version: HttpVersion): RequestHead | ParseError {
    const head = new RequestHead(method, target, version);
    head.flaw = checkTarget(method, target);
    return this.limits.lenient ? head : (head.flaw ?? head);
  }
}

const notAMethod = (): ParseError => invalidRequest('the request does not begin with a method and a space');
