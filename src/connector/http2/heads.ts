// Between HTTP/2's fields and the heads that a handler for HTTP/1 knows.
import type { OutgoingHttpHeaders } from 'node:http2';
import * as http1 from '../../http1/index.js';
import { boundOf, invalidRequest, ParseError, RequestHead } from '../../http1/index.js';
import type { Host } from '../link.js';
import type { Arrival } from '../protocol.js';
import { StreamBody } from './body.js';

/** RFC 9113 §8.2.2. A client must refuse a response that has one of these. */
const OF_HTTP1 = new Set([
  'connection',
  'http2-settings',
  'keep-alive',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
]);
/** What HTTP/1 puts around a header, and around the method and the target. */
const FIELD_OVERHEAD = ': \r\n'.length;
const HEAD_OVERHEAD = '  HTTP/1.1\r\n\r\n'.length;

export interface StreamArrival extends Arrival {
  readonly head: RequestHead;
  readonly body: StreamBody | undefined;
  /** Why no handler may see it. */
  readonly fault: ParseError | undefined;
}

/** `fields` is `[name, value, ...]`, pseudo-headers included. `empty`: the stream has ended without a byte of body. */
export function arrivalOf(fields: readonly string[], empty: boolean, { settings, events }: Host): StreamArrival {
  const head = requestHead(fields);
  const hears = (event: string): boolean => events.listenerCount(event) > 0;
  const flaw = checkSize(head, settings) ?? checkSyntax(head) ?? http1.checkRequest(head);
  const unusual = flaw?.status === 417 && hears('checkExpectation');
  const fault = unusual ? undefined : flaw;
  const length = http1.declaredLength(head);
  const body = fault || length === 0 || (empty && !length) ? undefined : new StreamBody(length);
  // Body parsers take a request with neither this nor a length to have no body.
  if (body && length === undefined) add(head, 'transfer-encoding', 'chunked');
  const expectsContinue = http1.expectsContinue(head);
  const event = unusual ? 'checkExpectation' : expectsContinue && hears('checkContinue') ? 'checkContinue' : 'request';
  return { head, body, fault, refusal: undefined, expectsContinue, event };
}

function add(head: RequestHead, name: string, value: string): void {
  head.rawHeaders.push(name, value);
  head.note(name, value);
}

/** `:authority` becomes Host, and the pieces into which a client may split its Cookie become one (RFC 9113 §8.2.3). */
function requestHead(fields: readonly string[]): RequestHead {
  const authority = http1.headerValue(fields, ':authority');
  const target = http1.headerValue(fields, ':path') ?? authority ?? '';
  const head = new RequestHead(http1.headerValue(fields, ':method') ?? '', target, '2.0');
  const cookies: string[] = [];
  if (authority !== undefined) add(head, 'host', authority);
  for (let at = 0; at < fields.length; at += 2) {
    const [name, value] = [fields[at]!, fields[at + 1]!];
    if (name === 'cookie') cookies.push(value);
    else if (name === 'host' ? value.toLowerCase() !== authority?.toLowerCase() : name[0] !== ':')
      add(head, name, value);
  }
  if (cookies.length > 0) add(head, 'cookie', cookies.join('; '));
  return head;
}

/** The size of these fields as HTTP/1 would spell them, so that a limit means the same in both. */
export const fieldBytes = (fields: readonly string[]): number =>
  fields.reduce((sum, text) => sum + text.length, (fields.length / 2) * FIELD_OVERHEAD);

function checkSize({ method, target, rawHeaders }: RequestHead, limits: http1.ParseLimits): ParseError | undefined {
  const over = (
    status: number,
    detail: string,
    setting: 'maxHttpHeaderSize' | 'maxHeaderCount',
    header?: string,
  ): ParseError => new ParseError('header_too_large', status, detail, header, setting, limits[setting]);
  const room = boundOf(limits.maxHttpHeaderSize) - HEAD_OVERHEAD - method.length - target.length;
  if (room < 0) return over(414, 'the path is too long', 'maxHttpHeaderSize');
  if (fieldBytes(rawHeaders) > room)
    return over(431, 'the headers are too large', 'maxHttpHeaderSize', http1.largestHeader(rawHeaders));
  const tooMany = rawHeaders.length / 2 > boundOf(limits.maxHeaderCount);
  return tooMany ? over(431, 'there are too many headers', 'maxHeaderCount') : undefined;
}

export const areValid = (fields: readonly string[]): boolean =>
  fields.every((text, at) => (at % 2 === 0 ? http1.isToken(text) : http1.isFieldText(text)));

/** HPACK carries any byte, and the proxy writes these into an HTTP/1 head. What nghttp2 lets pass differs by release. */
function checkSyntax({ method, target, rawHeaders }: RequestHead): ParseError | undefined {
  if (method === 'CONNECT') return invalidRequest('this server takes no CONNECT over HTTP/2', undefined, 501);
  if (!http1.isToken(method) || !areValid(rawHeaders))
    return invalidRequest('the head has a character that is not allowed');
  return http1.checkTarget(method, target);
}

/** Node refuses to repeat many headers, and all but Set-Cookie mean the same when joined. */
export function outgoingFields(fields: readonly string[]): OutgoingHttpHeaders {
  const headers = Object.create(null) as Record<string, string | string[]>;
  for (let at = 0; at < fields.length; at += 2) {
    const name = fields[at]!.toLowerCase();
    const value = fields[at + 1]!.replace(/^[ \t]+|(?<![ \t])[ \t]+$/g, '');
    const earlier = headers[name];
    if (name === 'set-cookie') headers[name] = [earlier ?? [], value].flat();
    else if (!OF_HTTP1.has(name)) headers[name] = earlier === undefined ? value : `${String(earlier)}, ${value}`;
  }
  return headers;
}
