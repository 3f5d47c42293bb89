// WebSocket frames, built without the code under test.
import type { Side } from '../../src/model/terms.js';

const OPCODES = { more: 0, text: 1, binary: 2, close: 8, ping: 9, pong: 10 };
export const UPGRADE = 'GET /chat HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n';
export const SWITCHING = 'HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: WebSocket\r\n\r\n';

export function frame(from: Side, kind: keyof typeof OPCODES, payload: Uint8Array = Buffer.of(), bits = 0x80) {
  const { length } = payload;
  const size = Buffer.alloc(length < 126 ? 1 : length < 65_536 ? 3 : 9);
  size[0] = (length < 126 ? length : length < 65_536 ? 126 : 127) | (from === 'client' ? 0x80 : 0);
  if (size.length > 1) size.writeUIntBE(length, size.length === 3 ? 1 : 5, size.length === 3 ? 2 : 4);
  const mask = from === 'client' ? Buffer.of(0x88, 0x02, 0xa5, 0x7e) : Buffer.of();
  const body = mask.length > 0 ? payload.map((byte, at) => byte ^ mask[at % 4]!) : payload;
  return Buffer.concat([Buffer.of(bits | OPCODES[kind]), size, mask, body]);
}

export const closeFrame = (from: Side, code?: number) =>
  frame(from, 'close', code === undefined ? undefined : Buffer.from([code >> 8, code & 255, ...Buffer.from('secret')]));
