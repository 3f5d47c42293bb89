// From the client's request to the one that the upstream gets.
import type { Exchange } from '../connector/index.js';
import {
  CHUNKED,
  hasToken,
  headerValue,
  isModern,
  NO_BODY,
  RequestHead,
  tokensOf,
  wantsUpgrade,
  type Framing,
} from '../http1/index.js';
import { requestHeaders, type HeaderRules } from './headers.js';
import type { UpstreamRequest } from './upstream/messages.js';

export interface RequestRules extends HeaderRules {
  /** Send the upstream's own name as Host, in place of the client's. */
  readonly rewriteHost: boolean;
  readonly upstreamAuthority: string;
}

const ABSOLUTE_TARGET = /^[a-z]+:\/\/(?:[^/?#]*@)?([^/?#]*)(.*)$/i;

/** The parsed head. One whose framing was in doubt comes from the connector as a plain copy, and is read again. */
export function headOf({ arrival: { head } }: Exchange): RequestHead {
  if (head instanceof RequestHead) return head;
  const parsed = new RequestHead(head.method, head.target, head.version);
  parsed.rawHeaders.push(...head.rawHeaders);
  for (let at = 0; at < head.rawHeaders.length; at += 2) parsed.note(head.rawHeaders[at]!, head.rawHeaders[at + 1]!);
  return parsed;
}

export function upstreamRequest(front: Exchange, head: RequestHead, rules: RequestRules): UpstreamRequest {
  // An absolute target names a host, which becomes Host and decides nothing else.
  const absolute = head.target.startsWith('/') ? null : ABSOLUTE_TARGET.exec(head.target);
  const host = absolute?.[1] ?? head.host;
  const framing = framingOf(front, head);
  const { socket } = front.link;
  return {
    method: head.method,
    target: absolute ? originForm(head.method, absolute[2]!) : head.target,
    host: rules.rewriteHost || !host ? rules.upstreamAuthority : host,
    headers: requestHeaders(head, host, socket, rules),
    framing,
    announcesEmpty: head.contentLength !== undefined,
    expectsContinue: front.arrival.expectsContinue && framing.kind !== 'none',
    acceptsTrailers: isModern(head.version) && hasToken(headerValue(head.rawHeaders, 'te'), 'trailers'),
    upgrade: framing.kind === 'none' ? upgradeOf(head) : undefined,
    causedBy: front.trace,
    clientSocket: socket,
    clientVersion: head.version,
  };
}

/** `rest` follows the authority. With nothing there, OPTIONS asks about the server as a whole (RFC 9112 §3.2.4). */
function originForm(method: string, rest: string): string {
  if (rest === '' && method === 'OPTIONS') return '*';
  return rest.startsWith('/') ? rest : `/${rest}`;
}

/** From the decoder that will read the body, so that what we announce is what we send. */
function framingOf({ arrival: { body } }: Exchange, head: RequestHead): Framing {
  if (!body) return NO_BODY;
  return head.transferEncoding === undefined ? { kind: 'length', length: body.owed } : CHUNKED;
}

function upgradeOf(head: RequestHead): string | undefined {
  if (head.version !== '1.1' || !wantsUpgrade(head)) return undefined;
  // Through a tunnel that carries HTTP, requests would reach the upstream unseen, with any X-Forwarded-For they liked.
  return tokensOf(head.upgrade!).some((protocol) => /^(?:h2|http|tls)/.test(protocol)) ? undefined : head.upgrade;
}
