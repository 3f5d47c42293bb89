// Node's methods keep some of a message's state under symbols that it does not export. To work on our messages, they
// must find it there.
import { IncomingMessage, OutgoingMessage } from 'node:http';

const symbols = [new OutgoingMessage(), IncomingMessage.prototype].flatMap(Object.getOwnPropertySymbols);
const slot = (name: string): symbol => symbols.find(({ description }) => description === name) ?? Symbol(name);

const SLOTS = {
  headers: slot('kOutHeaders'),
  corked: slot('corked'),
  errored: slot('errored'),
  releaseSignal: slot('kDetachAbortSignal'),
};

export const HEADERS: unique symbol = SLOTS.headers as never;
export const CORKED: unique symbol = SLOTS.corked as never;
export const ERRORED: unique symbol = SLOTS.errored as never;
/** A method, where requests have a `signal`. */
export const RELEASE_SIGNAL: unique symbol = SLOTS.releaseSignal as never;

/** Throws on a Node without the headers' slot, where responses would lose their headers in silence. */
export function checkNodeSlots(): void {
  if (!symbols.includes(HEADERS)) throw new Error(`The connector cannot run on Node ${process.versions.node}`);
}
