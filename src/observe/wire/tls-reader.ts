import { inferred, seen, type Reason } from '../../lifecycle/index.js';
import { alertName } from '../../model/codes/index.js';
import type { Decryption } from '../../model/decryption.js';
import type { TlsInfo } from '../../model/facts.js';
import { SIDES, type Side } from '../../model/terms.js';
import { TlsSession, type Obstacle, type SessionListener } from '../../tls/index.js';
import type { Conversation } from './conversation.js';
import type { Reader } from './reader.js';

const CLOSE_NOTIFY = 0;
const BAD_RECORD_MAC = 20;

/** Follows a TLS handshake to its end. What comes after it goes to another reader where there are keys, or is opaque. */
export class TlsReader implements Reader, SessionListener {
  readonly #talk: Conversation;
  readonly #session: TlsSession;
  readonly #startedAt: number;
  readonly #newInner: () => Reader;
  /** From the first plaintext, for as long as there is any. */
  #inner: Reader | undefined;
  #info: TlsInfo = {};
  /** Whether `#info` has changed since the recorder was given it. */
  #stale = false;
  #blocked = false;
  #serverSpoke = false;

  constructor(talk: Conversation, newInner: () => Reader) {
    this.#talk = talk;
    this.#session = new TlsSession(this, talk.keys);
    this.#startedAt = talk.now;
    this.#newInner = newInner;
    talk.encrypted = true;
    talk.name('tls');
    talk.rest('handshake');
  }

  get over(): boolean {
    return this.#session.over;
  }

  data(from: Side, bytes: Buffer): void {
    this.#session.data(from, bytes);
    if (this.#session.opened && !this.#talk.decryption) this.#note('decrypted');
    this.#tell();
  }

  gap(): void {
    this.#session.gap();
    this.#giveUp();
    this.#tell();
  }

  fin(from: Side): void {
    this.#inner?.fin?.(from);
  }

  learn(info: TlsInfo): void {
    this.#info = { ...this.#info, ...info };
    this.#stale = true;
  }

  established(): void {
    const talk = this.#talk;
    const tookMs = talk.now - this.#startedAt;
    this.learn({ handshakeMs: tookMs });
    talk.trace.event('tls', { tookMs });
    if (this.#blocked) talk.goOpaque();
    else if (!this.#inner) talk.rest('unused');
  }

  plaintext(from: Side, bytes: Buffer): void {
    if (!this.#inner) {
      // From here on, the connection's protocol is the one inside the TLS.
      this.#talk.protocol = undefined;
      if (this.#talk.phase === 'handshake') this.#talk.rest('unused');
      this.#inner = this.#newInner();
    }
    this.#serverSpoke ||= from === 'server';
    this.#inner.data(from, bytes);
  }

  alert(from: Side, code: number | undefined, fatal: boolean): void {
    if (code === undefined)
      return this.#fail(inferred('tls_handshake_failed', { detail: `the ${from} sent an encrypted alert` }));
    const { handshaking } = this.#session;
    if (code === CLOSE_NOTIFY && !this.#info.closeNotify) {
      this.learn({ closeNotify: from });
      if (!this.#blocked) this.#talk.farewell = from;
    }
    if (!fatal) return;
    // Under TLS 1.3 a client takes its handshake for complete before the server has judged its certificate.
    const late = from === 'server' && !this.#serverSpoke && code !== BAD_RECORD_MAC;
    const detail = `the ${from} sent the alert ${alertName(code)}`;
    this.#fail(seen(handshaking || late ? 'tls_handshake_failed' : 'network_error', { detail }));
  }

  blocked(by: Obstacle): void {
    this.#blocked = true;
    this.#note(by);
    if (this.#inner || this.#info.handshakeMs !== undefined) this.#giveUp();
  }

  alien(from: Side, bytes: Buffer): void {
    if (from === 'client' || this.#info.version) return this.#talk.goOpaque();
    const isHttp = bytes.toString('latin1', 0, 5) === 'HTTP/';
    // A TLS server that took a PROXY header for a request answers so too.
    this.#fail((isHttp && !this.#talk.proxied ? seen : inferred)('tls_on_plain_port'));
  }

  #fail(reason: Reason): void {
    if (this.#inner) return this.#talk.trace.blameOn(reason);
    this.#talk.foresee({ reason, fits: 'any' });
    this.#talk.goOpaque();
  }

  /** The requests under way may well be answered, unseen. */
  #giveUp(): void {
    const talk = this.#talk;
    talk.loseSight();
    for (const side of SIDES) talk.websocket?.gap(side);
    talk.websocket = this.#inner = undefined;
    talk.goOpaque();
  }

  #note(decryption: Decryption): void {
    this.#talk.decryption = decryption;
    if (this.#talk.keys?.size) this.learn({ decryption });
  }

  #tell(): void {
    if (this.#stale) this.#talk.trace.update({ tls: this.#info });
    this.#stale = false;
  }
}
