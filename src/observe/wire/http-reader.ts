import type { Side } from '../../model/terms.js';
import type { Conversation } from './conversation.js';
import { HttpRequests } from './http-requests.js';
import { HttpResponses } from './http-responses.js';
import type { Reader } from './reader.js';

export class HttpReader implements Reader {
  readonly #talk: Conversation;
  readonly #requests: HttpRequests;
  readonly #responses: HttpResponses;
  /** Whether the last thing seen was a gap that may have held whole responses. */
  #missedResponses = false;

  /** `midstream`: the next bytes of either direction need not begin a message. */
  constructor(talk: Conversation, midstream: boolean) {
    this.#talk = talk;
    this.#requests = new HttpRequests(talk, midstream);
    this.#responses = new HttpResponses(talk, this.#requests, midstream);
  }

  data(from: Side, bytes: Buffer): void {
    this.#missedResponses = false;
    if (from === 'client') this.#requests.data(bytes);
    else this.#responses.data(bytes);
  }

  gap(from: Side, length: number): void {
    if (from === 'server') {
      this.#responses.gap(length);
      this.#missedResponses = this.#talk.phase === 'lost';
      return;
    }
    this.#requests.gap(length);
    // Where both directions are missed at once, the order of the two gaps says nothing of whose turn it is.
    if (this.#missedResponses) this.#requests.answered(true);
  }

  fin(from: Side): void {
    if (from === 'server') this.#responses.fin();
  }
}
