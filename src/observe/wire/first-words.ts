import { PAGE_BYTES, tlsWanted } from '../../lifecycle/index.js';
import { FIRST_BYTES, isWeb, misspoken, PROXY_REFUSED, spokenIn, type Spoken } from '../../model/spoken.js';
import type { Side } from '../../model/terms.js';
import type { Conversation } from './conversation.js';
import { WAIT_IN } from './phase.js';

/** How an HTTP server refuses a first line that is no request. */
const REFUSAL = /^HTTP\/1\.[01] (?:400|501|505)/;
const STATUS_BYTES = 'HTTP/1.1 400'.length;

/** Compares how the two ends begin, and says so where they do not speak the same protocol. */
export class FirstWords {
  /** There is nothing more to find. */
  settled = false;
  /** The client has sent a PROXY header, and has not hung up. */
  proxied = false;

  readonly #talk: Conversation;
  readonly #spoke: Partial<Record<Side, Spoken>> = {};
  readonly #text = { client: '', server: '' };

  constructor(talk: Conversation) {
    this.#talk = talk;
  }

  /** Call it before the bytes are decoded, and `judge` after: a request must be on record before it can fail. */
  hear(from: Side, bytes: Buffer): void {
    const room = (from === 'client' ? FIRST_BYTES : PAGE_BYTES) - this.#text[from].length;
    if (room === 0) return;
    const text = (this.#text[from] += bytes.toString('latin1', 0, room));
    if (this.#spoke[from]) return;
    const spoke = (this.#spoke[from] = spokenIn(from, text.slice(0, FIRST_BYTES)));
    // The name is the record's only: a reader that finds HTTP after all replaces it.
    if (spoke && !isWeb(spoke) && !this.#talk.protocol) this.#talk.trace.update({ protocol: spoke });
  }

  judge(): void {
    const { client, server } = this.#spoke;
    const answer = this.#text.server;
    if (this.proxied && !this.#text.client) return this.#judgeHeader(answer);
    if (!client || !server || (client === 'http' && server !== 'http' && this.#talk.headSince !== undefined)) return;
    if (client !== server) this.#differ(client, server);
    else if (client === 'http' && !this.#talk.encrypted) this.#judgePage(answer);
    else this.settled = true;
  }

  #judgePage(answer: string): void {
    const { trace } = this.#talk;
    if (answer.length < STATUS_BYTES) return;
    const reason = tlsWanted(answer);
    if (reason) trace.blameOn(reason);
    this.settled = !!reason || !REFUSAL.test(answer) || answer.length === PAGE_BYTES || trace.requests > 1;
  }

  /** A server that knows the header waits for what follows it. */
  #judgeHeader(answer: string): void {
    if (!REFUSAL.test(answer) && !answer.startsWith('\x15\x03')) return;
    this.settled = true;
    this.#talk.trace.blame(this.#spoke.server === 'tls' ? 'tls_handshake_failed' : 'invalid_request', PROXY_REFUSED);
  }

  #differ(client: Spoken, server: Spoken): void {
    const talk = this.#talk;
    this.settled = true;
    // TLS to a port of plain HTTP has a cause of its own.
    if ((!isWeb(client) && !isWeb(server)) || (client === 'tls' && isWeb(server))) return;
    const facts = misspoken(client, server);
    if (talk.trace.cause) return talk.trace.addFacts({ clientSpoke: client, serverSpoke: server });
    if (server !== 'http') {
      talk.goOpaque();
      talk.show(WAIT_IN.opaque);
    }
    const refused = isWeb(server) ? 'invalid_request' : 'invalid_response';
    talk.trace.blame(client === 'tls' ? 'tls_handshake_failed' : refused, facts);
  }
}
