// AJP/1.3, both directions, with no I/O. The client is the front server; the server is the container.
export {
  CPING,
  decodeClientMessage,
  decodeRequestBody,
  encodeRequestBody,
  END_OF_BODY,
  maxRequestBody,
} from './client-messages.js';
export { AjpError } from './error.js';
export { bodyLengthOf, encodeForwardRequest, type ForwardRequest } from './forward-request.js';
export { contentLengthOf, headerValues } from './headers.js';
export { DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE, PacketReader } from './packets.js';
export {
  CPONG,
  decodeServerMessage,
  encodeGetBody,
  encodeResponseBody,
  encodeResponseHead,
  END_AND_CLOSE,
  END_AND_REUSE,
  FLUSH,
  type ResponseHead,
  type ServerMessage,
} from './server-messages.js';
