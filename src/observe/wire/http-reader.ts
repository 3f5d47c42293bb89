import type { Side } from '../../model/terms.js';
import type { Conversation } from './conversation.js';
import { HttpRequests } from './http-requests.js';
import { HttpResponses } from './http-responses.js';
import type { Reader } from './reader.js';

export class HttpReader implements Reader {
  readonly #requests: HttpRequests;
  readonly #responses: HttpResponses;

  /** `midstream`: the next bytes of either direction need not begin a message. */
  constructor(talk: Conversation, midstream: boolean) {
    this.#requests = new HttpRequests(talk, midstream);
    this.#responses = new HttpResponses(talk, this.#requests, midstream);
  }

  data(from: Side, bytes: Buffer): void {
    if (from === 'client') this.#requests.data(bytes);
    else this.#responses.data(bytes);
  }

  gap(from: Side, length: number): void {
    if (from === 'client') this.#requests.gap(length);
    else this.#responses.gap(length);
  }

  fin(from: Side): void {
    if (from === 'server') this.#responses.fin();
  }
}
