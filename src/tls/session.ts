import type { Decryption } from '../model/decryption.js';
import type { TlsInfo } from '../model/facts.js';
import type { Side } from '../model/terms.js';
import { readClientHello, readEncryptedExtensions, readServerHello, type Hello, type ServerHello } from './hello.js';
import type { KeyLog, Label } from './key-log.js';
import { keyFromMaster } from './key-schedule.js';
import { opener12, opener13, type Content, type Opener } from './opener.js';
import {
  ENCRYPTED_ALERT_BYTES,
  HEADER_BYTES,
  MessageReader,
  MessageType,
  RecordReader,
  RecordType,
} from './records.js';
import { SUITES } from './suites.js';

export type Obstacle = Exclude<Decryption, 'decrypted'>;

export interface SessionListener {
  learn(info: TlsInfo): void;
  /** The first handshake is complete. Early data, and the data of a false start, come before this. */
  established(): void;
  plaintext(from: Side, bytes: Buffer): void;
  /** `code` is undefined for one that cannot be read, and is known by its size. */
  alert(from: Side, code: number | undefined, fatal: boolean): void;
  /** No plaintext will follow. The handshake is still followed, as far as it shows. */
  blocked(by: Obstacle): void;
  /** Bytes that are not TLS. They end the session. */
  alien(from: Side, bytes: Buffer): void;
}

/** Early data waits for the server to accept or refuse it. Servers allow 16 KB or so. */
export const MAX_EARLY_BYTES = 256 * 1024;
/** Counted for each record on top of its size, so that many small ones take no more memory than a few large ones. */
const RECORD_COST = 128;
const FATAL = 2;
const CLOSE_NOTIFY = 0;
const USER_CANCELED = 90;

/** Which key a side's records are under. TLS 1.2 goes straight from `clear` to `traffic`. */
type Epoch = 'clear' | 'early' | 'handshake' | 'traffic';

const LABELS: Record<Side, Partial<Record<Epoch, Label>>> = {
  client: {
    early: 'CLIENT_EARLY_TRAFFIC_SECRET',
    handshake: 'CLIENT_HANDSHAKE_TRAFFIC_SECRET',
    traffic: 'CLIENT_TRAFFIC_SECRET_0',
  },
  server: { handshake: 'SERVER_HANDSHAKE_TRAFFIC_SECRET', traffic: 'SERVER_TRAFFIC_SECRET_0' },
};

class Direction {
  readonly records = new RecordReader();
  readonly messages = new MessageReader();
  epoch: Epoch = 'clear';
  /** Made for the epoch's first record, since a growing log may not have the key before. */
  opener: Opener | undefined;
  /** The epoch's key has opened a record, so it is the right one. */
  proven = false;
  /** Its records can no longer be opened. */
  blind = false;

  constructor(readonly side: Side) {}

  enter(epoch: Epoch): void {
    this.epoch = epoch;
    this.opener = undefined;
    this.proven = false;
  }
}

/** Follows both directions of one TLS connection, and decrypts them where `keys` has its secrets. */
export class TlsSession {
  /** Whether any record has been decrypted. */
  opened = false;

  readonly #listener: SessionListener;
  readonly #keys: KeyLog | undefined;
  readonly #sides = { client: new Direction('client'), server: new Direction('server') };
  #clientHello: Hello | undefined;
  #serverHello: ServerHello | undefined;
  /** Records that the client sent early, until it is known whether they count. */
  #early: { records: Buffer[]; bytes: number } | undefined;
  /** The server has refused early data, of which more may still pass. */
  #earlyRefused = false;
  #established = false;
  #renegotiating = false;
  #blocked = false;
  #over = false;

  constructor(listener: SessionListener, keys?: KeyLog) {
    this.#listener = listener;
    this.#keys = keys;
  }

  /** Nothing more can be learned. A server's verdict on the client's certificate comes late, so its side is read longest. */
  get over(): boolean {
    return this.#over || (this.#established && this.#blocked && this.#sides.server.blind);
  }

  get handshaking(): boolean {
    return !this.#established || this.#renegotiating;
  }

  /** Keeps no reference to `bytes`. */
  data(from: Side, bytes: Buffer): void {
    if (this.over) return;
    const own = this.#sides[from];
    const alien = own.records.read(bytes, (record) => this.over || this.#record(own, record));
    if (!alien || this.over) return;
    this.#over = true;
    if (this.opened) this.#block('damaged');
    else this.#listener.alien(from, alien);
  }

  /** Records are numbered, and their numbers are not sent, so none can be opened after one that was missed. */
  gap(): void {
    this.#over = true;
    this.#block('gap');
  }

  get #tls13(): boolean {
    return this.#serverHello?.version === 'TLSv1.3';
  }

  #record(own: Direction, record: Buffer): void {
    const type = record[0]!;
    // TLS 1.3 sends all that is encrypted as data, and a Change Cipher Spec that means nothing.
    const encrypted = this.#tls13 || !this.#serverHello ? type === RecordType.data : own.epoch !== 'clear';
    if (!encrypted) this.#content(own, { type, bytes: record.subarray(HEADER_BYTES) }, false);
    else if (own.side === 'client' && this.#early) this.#holdEarly(this.#early, record);
    else if (own.epoch !== 'clear') this.#decrypt(own, record);
  }

  #decrypt(own: Direction, record: Buffer): void {
    if (own.blind) return this.#guess(own, record);
    const opener = own.opener ?? this.#openerFor(own);
    const content = typeof opener === 'string' ? undefined : (own.opener = opener).open(record);
    if (content) {
      own.proven = this.opened = true;
      return this.#content(own, content, true);
    }
    const mayBeEarly = this.#earlyRefused && own.side === 'client' && own.epoch === 'handshake' && !own.proven;
    if (mayBeEarly && own.opener) return;
    own.blind = true;
    this.#block(typeof opener === 'string' ? opener : own.proven ? 'damaged' : 'wrong_key');
    if (own.side === 'server') this.#early = undefined;
    this.#guess(own, record);
  }

  #openerFor({ side, epoch }: Direction): Opener | Obstacle {
    const [client, server] = [this.#clientHello, this.#serverHello!];
    const suite = SUITES.get(server.suite);
    if (!suite || server.compressed) return 'unsupported';
    if (!client) return 'no_handshake';
    const secret = this.#keys?.secret(this.#tls13 ? LABELS[side][epoch]! : 'CLIENT_RANDOM', client.random);
    if (!secret) return this.#renegotiating ? 'rekeyed' : 'no_key';
    if (this.#tls13) return opener13(suite, secret);
    return opener12(suite, keyFromMaster(suite, secret, { client: client.random, server: server.random }, side));
  }

  /** What a record shows without its key. */
  #guess({ side }: Direction, record: Buffer): void {
    if (this.#established || !this.#tls13 || side === 'server') return;
    if (record.length === HEADER_BYTES + ENCRYPTED_ALERT_BYTES) this.#alert(side, undefined, true);
    else this.#establish();
  }

  #content(own: Direction, { type, bytes }: Content, wasEncrypted: boolean): void {
    if (type === RecordType.handshake) own.messages.read(bytes, (kind, body) => this.#message(own, kind, body));
    else if (type === RecordType.changeCipherSpec) this.#changeCipher(own);
    else if (type === RecordType.alert && bytes.length === 2) {
      const code = bytes[1]!;
      // TLS 1.3 goes by the code alone.
      this.#alert(own.side, code, this.#tls13 ? code !== CLOSE_NOTIFY && code !== USER_CANCELED : bytes[0] === FATAL);
    } else if (type === RecordType.data && wasEncrypted) {
      if (this.#blocked) own.blind = true;
      else if (bytes.length > 0) this.#listener.plaintext(own.side, bytes);
    }
  }

  #message(own: Direction, type: number, body: Buffer): void {
    const fromClient = own.side === 'client';
    const mayGreet = own.epoch === 'clear' || !this.#tls13;
    if (type === MessageType.clientHello && fromClient && mayGreet) this.#offer(readClientHello(body));
    else if (type === MessageType.serverHello && !fromClient && mayGreet) this.#answer(readServerHello(body));
    else if (!this.#tls13) {
      if (type === MessageType.finished && this.#sides.client.proven && this.#sides.server.proven)
        this.#renegotiating = false;
    } else if (type === MessageType.encryptedExtensions && !fromClient && own.epoch === 'handshake') {
      const { alpn, earlyData } = readEncryptedExtensions(body);
      this.#listener.learn({ alpn });
      this.#releaseEarly(earlyData === true);
    } else if (type === MessageType.endOfEarlyData && own.epoch === 'early') own.enter('handshake');
    else if (type === MessageType.keyUpdate && own.epoch === 'traffic') own.opener = own.opener?.updated?.();
    else if (type === MessageType.finished && own.epoch === 'handshake') {
      own.enter('traffic');
      if (fromClient) this.#establish();
    }
  }

  #offer(hello: Hello): void {
    this.#clientHello = hello;
    this.#renegotiating = this.#established;
    if (this.#renegotiating) return;
    this.#early = hello.earlyData && { records: [], bytes: 0 };
    this.#listener.learn({ sni: hello.sni, alpn: hello.alpn });
  }

  #answer(hello: ServerHello): void {
    const { version, alpn, retry } = (this.#serverHello = hello);
    if (this.#established) return;
    const cipher = SUITES.get(hello.suite)?.name;
    // A retry refuses early data, and so does a server of an older version.
    if (retry || !this.#tls13) this.#early = undefined;
    if (retry) return this.#listener.learn({ version });
    if (!this.#tls13) return this.#listener.learn({ version, cipher, ...(alpn && { alpn }) });
    this.#listener.learn({ version, cipher, resumed: hello.preSharedKey === true });
    this.#sides.client.enter('handshake');
    this.#sides.server.enter('handshake');
  }

  /** Before TLS 1.3, each side's last word follows its Change Cipher Spec, and the server's is first in a resumption. */
  #changeCipher(own: Direction): void {
    if (this.#tls13 || !this.#serverHello) return;
    const { client, server } = this.#sides;
    own.enter('traffic');
    if (this.#established || client.epoch === 'clear' || server.epoch === 'clear') return;
    // The other side has sent its Finished, which has shown whether there is a key.
    own.blind ||= this.#blocked;
    this.#listener.learn({ resumed: own === client });
    this.#establish();
  }

  #holdEarly(early: { records: Buffer[]; bytes: number }, record: Buffer): void {
    early.bytes += record.length + RECORD_COST;
    if (early.bytes <= MAX_EARLY_BYTES) return void early.records.push(Buffer.from(record));
    this.#early = undefined;
    this.#sides.client.blind = true;
    this.#block('too_early');
  }

  /** A client sends refused data again, so it counts only where it is `accepted`. */
  #releaseEarly(accepted: boolean): void {
    const { client } = this.#sides;
    const records = this.#early?.records;
    if (!records) return;
    this.#early = undefined;
    this.#earlyRefused = !accepted;
    if (!accepted) return;
    client.enter('early');
    for (const record of records) if (!client.blind) this.#decrypt(client, record);
  }

  #alert(from: Side, code: number | undefined, fatal: boolean): void {
    this.#listener.alert(from, code, fatal);
    this.#over ||= fatal;
  }

  #establish(): void {
    this.#established = true;
    this.#listener.established();
  }

  #block(by: Obstacle): void {
    if (this.#blocked) return;
    this.#blocked = true;
    this.#listener.blocked(by);
  }
}
