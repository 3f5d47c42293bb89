// Tells HTTP/2 from HTTP/1 on one port.
import type { TLSSocket } from 'node:tls';
import { PREFACE } from '../../http2/index.js';
import { Connection } from '../connection.js';
import { HttpCodec } from '../http/codec.js';
import type { Link, Phase } from '../link.js';
import { Http2Connection } from './connection.js';

/** The preface's first line without its end. HTTP/1's parser holds this much, and has not yet judged it. */
const OPENING = PREFACE.subarray(0, PREFACE.indexOf('\r'));

export function beginEither(link: Link): Phase {
  const { alpnProtocol } = link.socket as Partial<TLSSocket>;
  if (alpnProtocol === 'h2') return new Http2Connection(link);
  return new (alpnProtocol ? Connection : Undecided)(link, new HttpCodec(link));
}

/** HTTP/1, unless the first bytes turn out to be HTTP/2's preface. */
class Undecided extends Connection {
  /** How much of the opening has come. Undefined once something else has. */
  #matched: number | undefined = 0;

  override onData(chunk: Buffer): void {
    const before = this.#matched;
    if (before === undefined) return super.onData(chunk);
    const piece = chunk.subarray(0, OPENING.length - before);
    const matched = before + piece.length;
    this.#matched = piece.equals(OPENING.subarray(before, matched)) ? matched : undefined;
    if (this.#matched !== OPENING.length) return super.onData(chunk);
    new Http2Connection(this.link).onData(Buffer.concat([OPENING.subarray(0, before), chunk]));
  }
}
