import { beginsFrames, beginsPreface, mayBeginSettings } from '../../http2/index.js';
import { SIDES, type Side } from '../../model/terms.js';
import { beginsRecord, isWholeRecords } from '../../tls/index.js';
import { AjpReader } from './ajp-reader.js';
import type { Conversation } from './conversation.js';
import { FirstWords } from './first-words.js';
import { HttpReader } from './http-reader.js';
import { Http2Reader } from './http2-reader.js';
import { readProxyHeader } from './proxy-header.js';
import type { Reader } from './reader.js';
import {
  beginsAjpRequest,
  beginsAjpResponse,
  beginsClientHello,
  beginsProxyHeader,
  beginsRequest,
  beginsResponse,
  dialectOf,
  mayBeginResponse,
  type Dialect,
} from './sniff.js';
import { TlsReader } from './tls-reader.js';

const EMPTY: Buffer = Buffer.alloc(0);
/** Room for an HTTP/2 server's settings, a window update and a GOAWAY. */
const MAX_GREETING_BYTES = 1024;
/** Each load balancer on the way may add one. */
const MAX_PROXY_HEADERS = 4;

/** A response's parser passes over empty lines. */
const mayBeginHttp = (bytes: Buffer): boolean => mayBeginResponse(bytes) || bytes[0] === 0x0d || bytes[0] === 0x0a;
/** After TLS has ended, its bytes are not for the readers of its plaintext. */
const DEAF: Reader = { data() {}, gap() {} };

/** Finds out what a byte stream speaks, and hands it to the reader for that. The plaintext of TLS gets one of its own. */
export class AnyProtocol implements Reader {
  readonly #talk: Conversation;
  #reader: Reader | undefined;
  #words: FirstWords | undefined;
  /** The start of the connection was not seen. */
  #midstream: boolean;
  /** The client's first bytes, while they are too few to tell. */
  #opening = EMPTY;
  /** What the server said first, unless that is HTTP/1, until the client has shown what it speaks. */
  #greeting = EMPTY;
  #proxyHeaders = 0;
  #proxyBytesLeft = 0;
  #sawData = false;
  #lastGapFrom: Side | undefined;

  constructor(talk: Conversation, midstream: boolean) {
    this.#talk = talk;
    this.#midstream = midstream;
    if (!midstream) this.#words = new FirstWords(talk);
  }

  data(from: Side, bytes: Buffer): void {
    if (this.#isDecided) {
      this.#words?.hear(from, bytes);
      this.#current()?.data(from, bytes);
    } else if (this.#midstream) this.#join(from, bytes);
    else if (from === 'client') this.#open(bytes);
    else this.#greet(bytes);
    if (this.#greeting.length > 0 && this.#reader) this.#passGreeting();
    this.#words?.judge();
    if (this.#words?.settled) this.#words = undefined;
  }

  gap(from: Side, length: number): void {
    this.#words = undefined;
    if (this.#isDecided) return this.#current()?.gap(from, length);
    this.#midstream = true;
    this.#lastGapFrom = from;
    this.#opening = this.#greeting = EMPTY;
    this.#talk.headSince = undefined;
    this.#talk.rest('lost');
  }

  fin(from: Side): void {
    // Some servers answer 400 to a client that leaves without a request, whatever came before.
    if (from === 'client' && this.#words) this.#words.proxied = false;
    this.#current()?.fin?.(from);
  }

  get #isDecided(): boolean {
    return this.#reader !== undefined || this.#talk.opaque;
  }

  /** Whoever takes the next bytes. A reader that has no more to do is let go, with its buffers. */
  #current(): Reader | undefined {
    const talk = this.#talk;
    const reader = this.#reader;
    if (reader instanceof TlsReader) return reader.over ? (this.#reader = DEAF) : reader;
    if (reader === DEAF) return undefined;
    if (talk.opaque) this.#reader = undefined;
    return talk.http2 ?? talk.websocket ?? this.#reader;
  }

  /** The server speaks first: in HTTP/2, to refuse or time out in HTTP/1, or in a protocol that the client may not expect. */
  #greet(bytes: Buffer): void {
    this.#words?.hear('server', bytes);
    const greeting = (this.#greeting = Buffer.concat([this.#greeting, bytes]));
    if (mayBeginHttp(greeting)) this.#start(new HttpReader(this.#talk, false));
    else if (greeting.length > MAX_GREETING_BYTES) {
      this.#greeting = EMPTY;
      this.#talk.goOpaque();
    } else if (!mayBeginSettings(greeting)) this.#talk.rest('greeted');
  }

  #open(bytes: Buffer): void {
    let opening = this.#opening.length > 0 ? Buffer.concat([this.#opening, bytes]) : bytes;
    for (;;) {
      const skipped = Math.min(this.#proxyBytesLeft, opening.length);
      this.#proxyBytesLeft -= skipped;
      if (skipped > 0) opening = opening.subarray(skipped);
      const dialect = dialectOf(opening);
      if (dialect !== undefined && dialect !== 'proxy') return this.#speak(dialect, opening);
      const read = dialect && readProxyHeader(opening);
      if (!read) return void (this.#opening = Buffer.from(opening));
      if (++this.#proxyHeaders > MAX_PROXY_HEADERS) return this.#talk.goOpaque();
      // The first is the one that the server reads.
      if (!this.#talk.proxied) this.#talk.trace.update({ transport: { proxy: read.header } });
      this.#talk.proxied = true;
      if (this.#words) this.#words.proxied = true;
      this.#proxyBytesLeft = read.length;
    }
  }

  #speak(dialect: Exclude<Dialect, 'proxy'>, opening: Buffer): void {
    const talk = this.#talk;
    this.#opening = opening;
    this.#words?.hear('client', opening);
    if (dialect === 'http') this.#start(new HttpReader(talk, false));
    else if (dialect === 'ajp') this.#start(new AjpReader(talk, false));
    else if (dialect === 'http/2') this.#start(talk.goHttp2(new Http2Reader(talk.trace)));
    else if (talk.encrypted) talk.goOpaque();
    else this.#start(new TlsReader(talk, () => new AnyProtocol(talk, false)));
  }

  #start(reader: Reader): void {
    const opening = this.#opening;
    this.#reader = reader;
    this.#opening = EMPTY;
    if (opening.length > 0) reader.data('client', opening);
  }

  /** It counts as the answer to the client's first message, once that is whole and has proved to be one. */
  #passGreeting(): void {
    const talk = this.#talk;
    const greeting = this.#greeting;
    const foreign = !mayBeginHttp(greeting);
    if (foreign && talk.phase === 'head') return;
    this.#greeting = EMPTY;
    if (foreign && talk.phase === 'garbled') talk.goOpaque();
    else this.#current()?.data('server', greeting);
  }

  #join(from: Side, bytes: Buffer): void {
    const talk = this.#talk;
    const client = from === 'client';
    const isFirst = !this.#sawData;
    this.#sawData = true;
    // Nothing comes before either of these, so only TCP's handshake was missed.
    if (isFirst && client && (beginsProxyHeader(bytes) || beginsClientHello(bytes))) {
      this.#midstream = false;
      this.#words = new FirstWords(talk);
      talk.rest('unused');
      return this.#open(bytes);
    }
    if ((client ? beginsRequest : beginsResponse)(bytes)) this.#reader = new HttpReader(talk, true);
    else if ((client ? beginsAjpRequest : beginsAjpResponse)(bytes)) this.#reader = new AjpReader(talk, true);
    else if ((client && beginsPreface(bytes)) || beginsFrames(bytes))
      this.#reader = talk.goHttp2(new Http2Reader(talk.trace, SIDES));
    // Five bytes prove little, so they get one chance, and not one in every segment of a download.
    else if (isFirst ? beginsRecord(bytes) : isWholeRecords(bytes)) this.#joinTls();
    if (!client) this.#lastGapFrom = undefined;
    if (this.#lastGapFrom === 'client' && this.#reader instanceof HttpReader) this.#reader.gap('client', 0);
    this.#reader?.data(from, bytes);
  }

  #joinTls(): void {
    const talk = this.#talk;
    talk.encrypted = true;
    talk.decryption = 'no_handshake';
    if (talk.keys?.size) talk.trace.update({ tls: { decryption: talk.decryption } });
    talk.name('tls');
    talk.goOpaque();
  }
}
