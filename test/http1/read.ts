// Reads whole streams of messages, as a server or a client would, into values that can be compared.
import * as http1 from '../../src/http1/index.js';
import { Cursor, DEFAULT_LIMITS, ParseError, type ParseLimits } from '../../src/http1/index.js';

export interface Message {
  line: (string | number)[];
  headers: string[];
  body: string;
  trailers: readonly string[];
  complete: boolean;
  doubt?: string;
  flaw?: string;
}

export interface Reading {
  messages: Message[];
  error?: ParseError;
}

/** `role` is `request`, or for responses the method that they answer. */
export function read(role: string, parts: readonly string[], limits: Partial<ParseLimits> = {}): Reading {
  const all = { ...DEFAULT_LIMITS, ...limits };
  const parser = role === 'request' ? new http1.RequestParser(all) : new http1.ResponseParser(all);
  const input = new Cursor();
  const messages: Message[] = [];
  let decoder: http1.BodyDecoder | undefined;

  for (const part of parts) {
    input.append(Buffer.from(part, 'latin1'));
    while (input.remaining > 0) {
      if (!decoder) {
        const head = parser.read(input);
        if (!head) continue;
        if (head instanceof ParseError) return { messages, error: head };
        const isRequest = head instanceof http1.RequestHead;
        const framing = isRequest ? http1.requestFraming(head, all.lenient) : http1.responseFraming(head, role);
        if (framing instanceof ParseError) return { messages, error: framing };
        const line = isRequest ? [head.method, head.target, head.version] : [head.version, head.status, head.reason];
        const notes = { doubt: http1.framingDoubt(head), flaw: head.flaw?.detail };
        messages.push({ line, headers: head.rawHeaders, body: '', trailers: [], complete: false, ...notes });
        decoder = http1.bodyDecoder(framing, all);
      }
      const message = messages.at(-1)!;
      for (let piece = decoder.read(input); piece; piece = decoder.read(input)) {
        if (piece instanceof ParseError) return { messages, error: piece };
        message.body += piece.toString('latin1');
      }
      if (!decoder.done) continue;
      Object.assign(message, { complete: true, trailers: decoder.rawTrailers });
      decoder = undefined;
    }
  }
  return { messages };
}

/** Cut in two at every offset, and then into single bytes. */
export function* everySplit(wire: string) {
  for (let at = 1; at < wire.length; at++) yield [wire.slice(0, at), wire.slice(at)];
  yield wire.split('');
}

/** Reads `wire` whole, and throws if any way of cutting it reads differently. */
export function readEveryWay(role: string, wire: string, limits?: Partial<ParseLimits>): Reading {
  const whole = read(role, [wire], limits);
  const expected = JSON.stringify(whole);
  for (const parts of everySplit(wire)) {
    const actual = JSON.stringify(read(role, parts, limits));
    if (actual !== expected) throw new Error(`${JSON.stringify(parts)} reads as\n${actual}, but whole as\n${expected}`);
  }
  return whole;
}
