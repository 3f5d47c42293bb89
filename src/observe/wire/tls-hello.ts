// The few fields of a ClientHello and a ServerHello that are worth recording: RFC 8446 §4.1.
import type { TlsInfo } from '../../model/facts.js';

const SERVER_NAME = 0;
const ALPN = 16;
const SUPPORTED_VERSIONS = 43;
const RANDOM_BYTES = 32;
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

/** `body` follows the message's type and length. `alpn` lists all that the client offers. */
export function readClientHello(body: Buffer): TlsInfo {
  const hello = new Fields(body);
  hello.skip(2 + RANDOM_BYTES);
  hello.field(1); // Session id.
  hello.field(2); // Cipher suites.
  hello.field(1); // Compression methods.
  return readExtensions(hello.field(2), 'client');
}

/** TLS 1.3 encrypts the server's choice of `alpn`. */
export function readServerHello(body: Buffer): TlsInfo {
  const hello = new Fields(body);
  const version = VERSIONS.get(hello.number(2));
  hello.skip(RANDOM_BYTES);
  hello.field(1); // Session id.
  hello.skip(3); // Cipher suite and compression method.
  return { version, ...readExtensions(hello.field(2), 'server') };
}

function readExtensions(extensions: Fields, sender: 'client' | 'server'): TlsInfo {
  const info: TlsInfo = {};
  while (extensions.more) {
    const type = extensions.number(2);
    const data = extensions.field(2);
    if (type === ALPN) info.alpn = protocolNames(data.field(2));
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
