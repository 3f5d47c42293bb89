// The few fields of a ClientHello and a ServerHello that are worth recording, or that decryption needs: RFC 8446 §4.1.
import { createHash } from 'node:crypto';
import type { Side } from '../model/terms.js';

const SERVER_NAME = 0;
const ALPN = 16;
const PRE_SHARED_KEY = 41;
const EARLY_DATA = 42;
const SUPPORTED_VERSIONS = 43;
const RANDOM_BYTES = 32;
const RETRY_RANDOM = createHash('sha256').update('HelloRetryRequest').digest();
const MAX_TEXT = 255;
const VERSIONS = new Map([
  [0x0300, 'SSLv3'],
  [0x0301, 'TLSv1'],
  [0x0302, 'TLSv1.1'],
  [0x0303, 'TLSv1.2'],
  [0x0304, 'TLSv1.3'],
]);

/** Reads numbers and length-prefixed fields. Past the end it gives zeros and empty fields, so lying lengths do no harm. */
class Fields {
  #at = 0;

  constructor(private readonly bytes: Buffer) {}

  get more(): boolean {
    return this.#at < this.bytes.length;
  }

  get text(): string {
    return this.bytes.toString('latin1', 0, MAX_TEXT);
  }

  number(size: number): number {
    const at = this.#at;
    this.#at += size;
    return this.#at <= this.bytes.length ? this.bytes.readUIntBE(at, size) : 0;
  }

  skip(size: number): void {
    this.#at += size;
  }

  field(lengthSize: number): Fields {
    const length = this.number(lengthSize);
    this.#at += length;
    return new Fields(this.bytes.subarray(this.#at - length, this.#at));
  }
}

export interface Extensions {
  sni?: string;
  /** All that a client offers, or the one that a server chose. */
  alpn?: string;
  version?: string;
  /** The client has sent early data, or the server has accepted it. */
  earlyData?: true;
  /** From a server: the session is resumed. */
  preSharedKey?: true;
}

export interface Hello extends Extensions {
  random: Buffer;
}

export interface ServerHello extends Hello {
  suite: number;
  compressed: boolean;
  /** A HelloRetryRequest: both hellos will be sent again. */
  retry: boolean;
}

/** `body` follows the message's type and length. */
export function readClientHello(body: Buffer): Hello {
  const hello = new Fields(body);
  hello.skip(2 + RANDOM_BYTES);
  hello.field(1); // Session id.
  hello.field(2); // Cipher suites.
  hello.field(1); // Compression methods.
  return { random: randomOf(body), ...readExtensions(hello.field(2), 'client') };
}

export function readServerHello(body: Buffer): ServerHello {
  const hello = new Fields(body);
  const version = VERSIONS.get(hello.number(2));
  const random = randomOf(body);
  hello.skip(RANDOM_BYTES);
  hello.field(1); // Session id.
  const suite = hello.number(2);
  const compressed = hello.number(1) !== 0;
  const retry = random.equals(RETRY_RANDOM);
  return { version, random, suite, compressed, retry, ...readExtensions(hello.field(2), 'server') };
}

/** Where TLS 1.3 has the server's choice of `alpn`, and its word on early data. */
export const readEncryptedExtensions = (body: Buffer): Extensions =>
  readExtensions(new Fields(body).field(2), 'server');

const randomOf = (body: Buffer): Buffer => Buffer.from(body.subarray(2, 2 + RANDOM_BYTES));

function readExtensions(extensions: Fields, sender: Side): Extensions {
  const info: Extensions = {};
  while (extensions.more) {
    const type = extensions.number(2);
    const data = extensions.field(2);
    if (type === ALPN) info.alpn = protocolNames(data.field(2));
    else if (type === EARLY_DATA) info.earlyData = true;
    else if (type === PRE_SHARED_KEY) info.preSharedKey = true;
    else if (type === SUPPORTED_VERSIONS && sender === 'server') info.version = VERSIONS.get(data.number(2));
    else if (type === SERVER_NAME && sender === 'client') {
      const names = data.field(2);
      names.skip(1); // The kind of name: there is only one.
      info.sni = names.field(2).text || undefined;
    }
  }
  return info;
}

function protocolNames(list: Fields): string | undefined {
  const names: string[] = [];
  while (list.more) names.push(list.field(1).text);
  return names.join(',').slice(0, MAX_TEXT) || undefined;
}
