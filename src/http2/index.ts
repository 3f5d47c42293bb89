// HTTP/2 as an observer reads it: plain bytes to frames and headers. Nothing here does I/O or reads a clock.
export {
  beginsFrames,
  beginsPreface,
  beginsSettings,
  goawayFrame,
  mayBeginSettings,
  PREFACE,
  senderOfFrames,
} from './frame-head.js';
export { FrameReader, type Frame, type FrameListener } from './frame-reader.js';
export type { FieldName, HeaderBlock } from './hpack.js';
