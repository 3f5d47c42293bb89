import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';

/** Why bytes were refused. It is returned, never thrown, and never holds a header's value. */
export class ParseError {
  constructor(
    readonly cause: CloseCause,
    /** What a server answers. For a bad response, what a proxy answers. */
    readonly status: number,
    /** A lower-case phrase: "the request has no Host header". */
    readonly detail: string,
    readonly header?: string,
    readonly setting?: string,
    readonly limit?: number,
  ) {}

  /** For `blame(error.cause, error.facts)`. */
  get facts(): Facts {
    const facts: Facts = { detail: this.detail };
    if (this.header !== undefined) facts.header = this.header;
    if (this.setting !== undefined) facts.setting = this.setting;
    if (this.limit !== undefined) facts.limit = this.limit;
    return facts;
  }
}

export const invalidRequest = (detail: string, header?: string, status = 400): ParseError =>
  new ParseError('invalid_request', status, detail, header);

export const invalidResponse = (detail: string, header?: string): ParseError =>
  new ParseError('invalid_response', 502, detail, header);

export const invalidChunk = (detail: string, header?: string): ParseError =>
  new ParseError('invalid_chunk', 400, detail, header);
