// The hooks on Node's HTTP parser: it alone sees a head begin, an upgrade request, and body bytes that nobody reads.
import type { IncomingMessage } from 'node:http';
import type { ExchangeTrace } from '../../../recorder/trace/tracer.js';
import { workFor } from '../context.js';
import type { Parser } from '../internals.js';
import { observedSockets } from '../observed-socket.js';
import { fault, guarded } from '../fault.js';
import { undoOn } from './undo.js';
import type { Call } from './wrap.js';

/** What a server's connection hears from its parser. */
export interface RequestReader<Exchange extends { trace: ExchangeTrace }> {
  headBegins(): void;
  begin(request: IncomingMessage, wantsKeepAlive: boolean): Exchange;
  handled(exchange: Exchange): void;
  parsed(bytes: () => Buffer): void;
}

/** Parsers are pooled, and keep their body callbacks from one connection to the next. */
const hooked = new WeakSet<Parser>();

/** `owner` is what the hook lasts as long as. */
function hook<Key extends keyof Parser>(owner: object, parser: Parser, key: Key, callback: Parser[Key]): void {
  const original = parser[key];
  parser[key] = callback;
  undoOn(owner, () => parser[key] === callback && (parser[key] = original));
}

export function watchBodies(parser: Parser): void {
  if (hooked.has(parser)) return;
  hooked.add(parser);
  const { kOnBody, kOnMessageComplete } = parser.constructor;
  for (const index of [kOnBody, kOnMessageComplete]) {
    const original = (parser[index] as Call).bind(parser);
    hook(parser, parser, index, (chunk?: Buffer) => {
      let exchange: ExchangeTrace | undefined;
      try {
        const observed = observedSockets.get(parser.socket);
        exchange = chunk ? observed?.received(chunk.length) : observed?.receivedAll();
      } catch (error) {
        fault(error);
      }
      // The request's 'data' and 'end' listeners work for it too.
      return exchange ? workFor(exchange, original, chunk, undefined) : original(chunk);
    });
  }
  undoOn(parser, () => hooked.delete(parser));
}

/** Node clears these callbacks when the connection gives the parser up. */
export function watchRequestParser<Exchange extends { trace: ExchangeTrace }>(
  parser: Parser,
  reader: RequestReader<Exchange>,
): void {
  watchBodies(parser);
  const { kOnMessageBegin, kOnExecute } = parser.constructor;
  const { onIncoming } = parser;
  const bytes = (): Buffer => parser.getCurrentBuffer();
  const onExecute = parser[kOnExecute] as Call;
  const parsed = guarded(() => reader.parsed(bytes));

  hook(reader, parser, kOnMessageBegin, parser[kOnMessageBegin] ?? guarded(() => reader.headBegins()));
  hook(reader, parser, kOnExecute, (result: unknown) => {
    onExecute(result);
    parsed();
  });
  hook(reader, parser, 'onIncoming', (request, keepAlive) => {
    let exchange: Exchange;
    try {
      exchange = reader.begin(request, keepAlive);
    } catch (error) {
      fault(error);
      return onIncoming(request, keepAlive);
    }
    const result = workFor(exchange.trace, onIncoming, request, keepAlive);
    try {
      reader.handled(exchange);
    } catch (error) {
      fault(error);
    }
    return result;
  });
}
