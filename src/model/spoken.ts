// Which protocol an end spoke, by its first bytes, for when the two ends of a connection do not speak the same one.
import type { Facts } from './facts.js';
import { protocolOfOpening } from './protocols.js';
import type { Side } from './terms.js';

export const SPOKEN = {
  http: 'HTTP/1',
  'http/2': 'HTTP/2',
  tls: 'TLS',
  ajp: 'AJP',
  proxy: 'the PROXY protocol',
  ssh: 'SSH',
  smtp: 'SMTP',
  ftp: 'FTP',
  imap: 'IMAP',
  pop3: 'POP3',
  socks: 'SOCKS',
  redis: "Redis's protocol",
  postgres: "PostgreSQL's protocol",
  mysql: "MySQL's protocol",
  amqp: 'AMQP',
  mqtt: 'MQTT',
  nats: "NATS's protocol",
  /** Node's HTTP/2 says that it could not read the first bytes, and does not show them. */
  other: 'another protocol',
} as const;

export type Spoken = keyof typeof SPOKEN;

/** Enough for a mail server's name, which comes before its protocol's. */
export const FIRST_BYTES = 128;

/* oxlint-disable no-control-regex */
/** As Latin-1. A pattern that fits some bytes fits them with more after them too, so it does not matter where they are cut. */
const OPENINGS: Record<Side, [Spoken, RegExp][]> = {
  client: [
    ['http', /^(?!PRI |PROXY )[A-Z]{3,12} (?:[/*]|https?:|\S+ HTTP\/1)/],
    ['http/2', /^PRI \* HTTP\/2/],
    ['tls', /^\x16\x03/],
    ['ajp', /^\x12\x34/],
    ['proxy', /^(?:PROXY (?:TCP[46] |UNKNOWN)|\r\n\r\n\0\r\nQUIT\n)/],
    ['smtp', /^(?:EHLO|HELO) /i],
    ['redis', /^PING\r?\n/],
    ['socks', /^\x05[\x01-\x03][\0-\x02]/],
  ],
  server: [
    ['http', /^HTTP\/1\./],
    ['tls', /^[\x15\x16]\x03/],
    ['http/2', /^\0\0.[\x04\x07]\0\0\0\0\0/s],
    ['ajp', /^AB..[\x04-\x06\x09]/s],
    ['ftp', /^220[ -](?![^\n]*SMTP)[^\n]*FTP[^\n]*\n/i],
    ['smtp', /^(?:220[ -][^\n]*\n|(?:221|421|554) [^\n]*\n)/],
    ['imap', /^\* OK /],
    ['pop3', /^\+OK /],
    ['redis', /^-(?:ERR|DENIED|NOAUTH) /],
    ['postgres', /^E(?:\0\0..SFATAL|FATAL: )/s],
    // The error with which it turns a host away, in place of its greeting.
    ['mysql', /^.\0\0\0\xff..(?:Host|Too many)/s],
  ],
};
/* oxlint-enable no-control-regex */

/** `start` is the first bytes that `side` sent, as Latin-1. */
export const spokenIn = (side: Side, start: string): Spoken | undefined =>
  OPENINGS[side].find(([, pattern]) => pattern.test(start))?.[0] ?? asSpoken(protocolOfOpening(start));

export const asSpoken = (protocol: string | undefined): Spoken | undefined =>
  protocol !== undefined && Object.hasOwn(SPOKEN, protocol) ? (protocol as Spoken) : undefined;

export const isWeb = (protocol: Spoken): boolean => ['http', 'http/2', 'tls', 'ajp'].includes(protocol);

export const PROXY_REFUSED: Facts = {
  clientSpoke: 'proxy',
  detail: 'the client sent a PROXY protocol header, which the server does not expect',
};

export function misspoken(clientSpoke: Spoken, serverSpoke: Spoken): Facts {
  if (clientSpoke === 'proxy') return { ...PROXY_REFUSED, serverSpoke };
  const detail = `the client spoke ${SPOKEN[clientSpoke]}, and the server speaks ${SPOKEN[serverSpoke]} on this port`;
  return { clientSpoke, serverSpoke, detail };
}

/** For an end that speaks `own`, and could not read its peer's `first` bytes. Undefined unless they are another protocol's. */
export function foreignFacts(peer: Side, first: Uint8Array, own: Spoken): Facts | undefined {
  const theirs = spokenIn(peer, String.fromCharCode(...first.subarray(0, FIRST_BYTES)));
  if (!theirs || theirs === own) return undefined;
  return peer === 'client' ? misspoken(theirs, own) : misspoken(own, theirs);
}
