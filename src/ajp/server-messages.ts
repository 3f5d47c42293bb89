// What the container sends.
import { AjpError } from './error.js';
import { FieldReader, FieldWriter } from './fields.js';
import { FIELD_VALUE, RESPONSE_HEADERS } from './headers.js';
import { DEFAULT_PACKET_SIZE, HEADER_SIZE, MAGIC } from './packets.js';

const Type = { body: 3, head: 4, end: 5, getBody: 6, cpong: 9 } as const;
/** The header, a type, a length, and a NUL after the data. */
const BODY_OVERHEAD = HEADER_SIZE + 4;

export interface ResponseHead {
  status: number;
  /** Tomcat sends the status again here. */
  reason: string;
  /** Names and values in turn. */
  headers: string[];
}

export type ServerMessage =
  | ({ type: 'head' } & ResponseHead)
  /** Without data, it asks the front server to flush. */
  | { type: 'body'; data: Buffer }
  | { type: 'end'; reuse: boolean }
  | { type: 'get_body'; length: number }
  | { type: 'cpong' };

export function decodeServerMessage(payload: Buffer): ServerMessage {
  const fields = new FieldReader(payload);
  const type = fields.byte();
  switch (type) {
    case Type.head: {
      const head = { status: fields.integer(), reason: fields.string() ?? '', headers: RESPONSE_HEADERS.read(fields) };
      checkStatusLine(head);
      return { type: 'head', ...head };
    }
    case Type.body: {
      const data = fields.bytes(fields.integer());
      if (fields.remaining > 1) throw new AjpError('an AJP body packet is longer than its data');
      return { type: 'body', data };
    }
    case Type.end:
      return { type: 'end', reuse: fields.byte() !== 0 };
    case Type.getBody:
      return { type: 'get_body', length: fields.integer() };
    case Type.cpong:
      return { type: 'cpong' };
    default:
      throw new AjpError(`the response has an AJP packet of the unknown type ${type}`);
  }
}

/** Throws an AjpError of kind `too_large` when the head does not fit: it cannot span packets. */
export function encodeResponseHead(head: ResponseHead, packetSize: number = DEFAULT_PACKET_SIZE): Buffer {
  checkStatusLine(head);
  const fields = new FieldWriter().byte(Type.head).integer(head.status).string(head.reason);
  RESPONSE_HEADERS.write(fields, head.headers);
  return fields.packet('server', packetSize);
}

function checkStatusLine({ status, reason }: ResponseHead): void {
  if (status < 100 || status > 999) throw new AjpError('the status does not have three digits');
  if (!FIELD_VALUE.test(reason)) throw new AjpError('the reason phrase has a character that HTTP does not allow');
}

/** As many packets as `data` needs, in one buffer. None for no data. */
export function encodeResponseBody(data: Uint8Array, packetSize: number = DEFAULT_PACKET_SIZE): Buffer {
  const room = packetSize - BODY_OVERHEAD;
  const packets = Buffer.allocUnsafe(data.length + Math.ceil(data.length / room) * BODY_OVERHEAD);
  for (let from = 0, at = 0; from < data.length; from += room) {
    const part = data.subarray(from, from + room);
    at = packets.writeUInt16BE(MAGIC.server, at);
    at = packets.writeUInt16BE(part.length + BODY_OVERHEAD - HEADER_SIZE, at);
    at = packets.writeUInt8(Type.body, at);
    at = packets.writeUInt16BE(part.length, at);
    packets.set(part, at);
    at = packets.writeUInt8(0, at + part.length);
  }
  return packets;
}

const packetOf = (fields: FieldWriter): Buffer => fields.packet('server', DEFAULT_PACKET_SIZE);

export const encodeGetBody = (length: number): Buffer => packetOf(new FieldWriter().byte(Type.getBody).integer(length));

export const CPONG: Buffer = packetOf(new FieldWriter().byte(Type.cpong));
export const FLUSH: Buffer = packetOf(new FieldWriter().byte(Type.body).string(''));
export const END_AND_REUSE: Buffer = packetOf(new FieldWriter().byte(Type.end).byte(1));
export const END_AND_CLOSE: Buffer = packetOf(new FieldWriter().byte(Type.end).byte(0));
