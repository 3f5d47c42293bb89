// What the front server sends.
import { AjpError } from './error.js';
import { FieldReader } from './fields.js';
import { FORWARD_REQUEST, readForwardRequest, type ForwardRequest } from './forward-request.js';
import { HEADER_SIZE, MAGIC } from './packets.js';

const CPING_TYPE = 10;
const BODY_OVERHEAD = HEADER_SIZE + 2;

export type ClientMessage = { type: 'request'; request: ForwardRequest } | { type: 'cping' };

export const CPING: Buffer = Buffer.of(0x12, 0x34, 0, 1, CPING_TYPE);
/** The answer to a Get Body Chunk when no body is left. */
export const END_OF_BODY: Buffer = Buffer.of(0x12, 0x34, 0, 0);

/** For a packet between requests. Body packets have no type byte: only the order of events tells them apart. */
export function decodeClientMessage(payload: Buffer): ClientMessage {
  if (payload.length === 0) throw new AjpError('an empty AJP packet came in place of a request');
  const fields = new FieldReader(payload);
  const type = fields.byte();
  if (type === FORWARD_REQUEST) return { type: 'request', request: readForwardRequest(fields) };
  if (type === CPING_TYPE && fields.remaining === 0) return { type: 'cping' };
  throw new AjpError(`an AJP packet of type ${type} came in place of a request`);
}

/** The data of a body packet. Empty at the end of the body, which senders write with or without a length. */
export function decodeRequestBody(payload: Buffer): Buffer {
  if (payload.length === 0) return payload;
  const fields = new FieldReader(payload);
  const data = fields.bytes(fields.integer());
  if (fields.remaining > 0) throw new AjpError('an AJP body packet is longer than its data');
  return data;
}

/** The most that one body packet holds. */
export const maxRequestBody = (packetSize: number): number => packetSize - BODY_OVERHEAD;

/** One packet. The caller keeps `data` within what was asked for, and within `maxRequestBody`. */
export function encodeRequestBody(data: Uint8Array): Buffer {
  const packet = Buffer.allocUnsafe(BODY_OVERHEAD + data.length);
  packet.writeUInt16BE(MAGIC.client, 0);
  packet.writeUInt16BE(data.length + 2, 2);
  packet.writeUInt16BE(data.length, HEADER_SIZE);
  packet.set(data, BODY_OVERHEAD);
  return packet;
}
