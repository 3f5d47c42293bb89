// From what was seen to what it means. Nothing here does I/O or reads a clock.
export { departureOf, judgeDepartures, type Departure } from './departures.js';
export { afterFirstAnswer, PAGE_BYTES, tlsWanted } from './first-answer.js';
export { goawayOf, wasLostToGoaway } from './goaway.js';
export { hear, heardOutcome, tellerOf } from './hearing.js';
export {
  AWAITING_STATES,
  endingAt,
  finishedAt,
  hasFailed,
  isLost,
  LEAVING_CAUSES,
  lostUnseen,
  outcomeOf,
  STACK_ERROR_CAUSES,
  TURNED_AWAY,
} from './outcome.js';
export { pairUp, type Sighting } from './pairing.js';
export { inferred, seen, type Reason } from './reason.js';
export { deadlineMet, grpcFailure, grpcStatusOf, grpcTimeoutMs, isGrpc, wasSweptAway } from './grpc.js';
export { goawayEnd, http2Left, isGraceful, isPastGoaway, resetEnd, type StreamEnd, ResetAllowance } from './streams.js';
export { hintedTimeoutMs, ServerHabits } from './habits.js';
export {
  certificateRefused,
  connectFailed,
  CROSSED_FIN,
  FIN,
  hangupAtEnd,
  hangupInConnect,
  hangupInHandshake,
  hangupOf,
  RESET,
  type Hangup,
} from './hangup.js';
export { ajpRefusal, omenFits, omenOf, refusalIn, type Omen, type RequestSeen, type RequestStage } from './omen.js';
export {
  cameAfter,
  forgedReset,
  hopsBy,
  isDelayedAck,
  isOddTtl,
  isOverdue,
  LEAST_TIMEOUT_MS,
  lostSegments,
  mayBeTooLarge,
  metSilence,
  OVERTAKING_MS,
  SEND_BUFFER_BYTES,
  tooLarge,
  wasReleasedByAck,
} from './network.js';
export { Pace } from './pace.js';
export {
  answeredAfterFin,
  AT_REST,
  clientLeft,
  IN_HANDSHAKE,
  forgotten,
  isWorthRepeating,
  plainClose,
  serverLeft,
  unaskedResponse,
  type Awaiting,
  type Body,
  type ClientMoment,
  type Reuse,
  type ServerMoment,
} from './peer-left.js';
export {
  DEFAULT_STUCK_AFTER_MS,
  LASTING_MS,
  MAX_SKEW_MS,
  PROMPT_MS,
  REACTION_MS,
  READING_MS,
  SHORT_HINT_MS,
  TAKES_SLOT_MS,
  WINDOW_STALL_MS,
} from './thresholds.js';
export { tellsOfTimeout } from './timeouts.js';
export { kindOfStall, type Usage } from './stalls.js';
export { portShortages, routeOf, SocketRoles, type PortSettings } from './socket-roles.js';
export {
  clientSpokeLast,
  closerOf,
  hasKeepAlive,
  isForgotten,
  isInDoubt,
  isLasting,
  isShort,
  silenceOf,
  standingOf,
  unreadBytesOf,
  WAIT_FOR,
  type Standing,
} from './sockets.js';
export { hasStopped } from './recurrence.js';
