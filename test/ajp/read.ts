import * as ajp from '../../src/ajp/index.js';
import type { Side } from '../../src/model/terms.js';

/** The messages in one direction, and last the AjpError's message if there is one. Any other throw escapes. */
export function read(sender: Side, parts: Buffer[], packetSize = ajp.DEFAULT_PACKET_SIZE) {
  const packets = new ajp.PacketReader(sender, packetSize);
  const decode = sender === 'client' ? ajp.decodeClientMessage : ajp.decodeServerMessage;
  const messages: unknown[] = [];
  try {
    for (const part of parts) {
      packets.push(part);
      for (let payload; (payload = packets.next());) messages.push(decode(payload));
      if (packets.buffered >= packetSize) throw new Error(`${packets.buffered} bytes are held`);
    }
  } catch (error) {
    if (!(error instanceof ajp.AjpError)) throw error;
    messages.push(error.message);
  }
  return messages;
}
