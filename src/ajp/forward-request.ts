// The Forward Request message: a request's head, and what the front server knows of its client.
import { AjpError } from './error.js';
import { FieldWriter, type FieldReader } from './fields.js';
import { contentLengthOf, headerValues, REQUEST_HEADERS, TOKEN } from './headers.js';
import { DEFAULT_PACKET_SIZE } from './packets.js';

export const FORWARD_REQUEST = 2;

export interface ForwardRequest {
  method: string;
  /** What the front server's own client spoke: `HTTP/1.1`, `HTTP/2.0`. */
  protocol: string;
  /** The path and the query. They travel apart. */
  target: string;
  remoteAddress?: string;
  remoteHost?: string;
  serverName?: string;
  serverPort: number;
  secure: boolean;
  /** Names and values in turn. */
  headers: string[];
  /** Never to be stored or shown. */
  secret?: string;
  remoteUser?: string;
  authType?: string;
  route?: string;
  /** PEM. */
  sslCertificate?: string;
  sslCipher?: string;
  sslSession?: string;
  sslKeySize?: number;
  /** Named attributes, such as `AJP_REMOTE_PORT`, as name and value pairs. */
  attributes?: [string, string][];
}

/** Codes count from 1. */
const METHODS = (
  'OPTIONS GET HEAD POST PUT DELETE TRACE PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK ACL REPORT VERSION-CONTROL ' +
  'CHECKIN CHECKOUT UNCHECKOUT SEARCH MKWORKSPACE UPDATE LABEL MERGE BASELINE-CONTROL MKACTIVITY'
).split(' ');
const METHOD_IN_ATTRIBUTE = 0xff;

const Attribute = { context: 1, servletPath: 2, query: 5, named: 10, sslKeySize: 11, method: 13, end: 0xff } as const;
const TEXT_ATTRIBUTES = new Map([
  [3, 'remoteUser'],
  [4, 'authType'],
  [6, 'route'],
  [7, 'sslCertificate'],
  [8, 'sslCipher'],
  [9, 'sslSession'],
  [12, 'secret'],
] as const);
type TextCode = Parameters<typeof TEXT_ATTRIBUTES.get>[0];

const TARGET = /^[\x21-\x7e\x80-\xff]+$/;

/** Reads what follows the type byte. */
export function readForwardRequest(fields: FieldReader): ForwardRequest {
  const methodCode = fields.byte();
  const request: ForwardRequest = {
    method: METHODS[methodCode - 1] ?? '',
    protocol: fields.string() ?? '',
    target: fields.string() ?? '',
    remoteAddress: fields.string(),
    remoteHost: fields.string(),
    serverName: fields.string(),
    serverPort: fields.integer(),
    secure: fields.byte() !== 0,
    headers: REQUEST_HEADERS.read(fields),
  };

  let query: string | undefined;
  for (let code = fields.byte(); code !== Attribute.end; code = fields.byte()) {
    const name = TEXT_ATTRIBUTES.get(code as TextCode);
    if (name) request[name] = fields.string();
    else if (code === Attribute.query) query = fields.string();
    else if (code === Attribute.sslKeySize) request.sslKeySize = fields.integer();
    else if (code === Attribute.named) (request.attributes ??= []).push([fields.string() ?? '', fields.string() ?? '']);
    else if (code === Attribute.method && methodCode === METHOD_IN_ATTRIBUTE) request.method = fields.string() ?? '';
    else if (code === Attribute.method || code === Attribute.context || code === Attribute.servletPath) fields.string();
    else throw new AjpError(`the request has an attribute of the unknown type ${code}`);
  }
  if (query !== undefined) request.target += `?${query}`;
  checkRequestLine(request);
  return request;
}

/** Throws an AjpError of kind `too_large` when the head does not fit: it cannot span packets. */
export function encodeForwardRequest(request: ForwardRequest, packetSize: number = DEFAULT_PACKET_SIZE): Buffer {
  checkRequestLine(request);
  const { method, target } = request;
  const methodCode = METHODS.indexOf(method) + 1 || METHOD_IN_ATTRIBUTE;
  const mark = target.indexOf('?');
  const fields = new FieldWriter().byte(FORWARD_REQUEST).byte(methodCode).string(request.protocol);
  fields.string(mark < 0 ? target : target.slice(0, mark));
  fields.string(request.remoteAddress).string(request.remoteHost).string(request.serverName);
  fields.integer(request.serverPort).byte(Number(request.secure));
  REQUEST_HEADERS.write(fields, request.headers);

  if (mark >= 0) fields.byte(Attribute.query).string(target.slice(mark + 1));
  if (methodCode === METHOD_IN_ATTRIBUTE) fields.byte(Attribute.method).string(method);
  for (const [code, name] of TEXT_ATTRIBUTES) if (request[name] !== undefined) fields.byte(code).string(request[name]);
  if (request.sslKeySize !== undefined) fields.byte(Attribute.sslKeySize).integer(request.sslKeySize);
  for (const [name, value] of request.attributes ?? []) fields.byte(Attribute.named).string(name).string(value);
  return fields.byte(Attribute.end).packet('client', packetSize);
}

function checkRequestLine({ method, target }: ForwardRequest): void {
  if (!TOKEN.test(method)) throw new AjpError('the request has no valid method');
  if (!TARGET.test(target)) throw new AjpError('the request target is empty, or has a space or a control character');
}

/**
 * A body with a length above 0 sends its first packet unasked, and each further one for a Get Body Chunk. One of
 * `unknown` length sends every packet on request, and ends with an empty one. Throws where the two could be confused.
 */
export function bodyLengthOf({ headers }: ForwardRequest): number | 'unknown' {
  const length = contentLengthOf(headers);
  if (headerValues(headers, 'transfer-encoding').length === 0) return length ?? 0;
  if (length !== undefined) throw new AjpError('the request has both Content-Length and Transfer-Encoding');
  return 'unknown';
}
