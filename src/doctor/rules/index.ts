import { delivered, onceEach } from '../network.js';
import type { Rule } from '../rule.js';
import { byStream, inTurns } from '../streams.js';
import { acceptBacklog } from './accept-backlog.js';
import { closeWaitLeak } from './close-wait-leak.js';
import { connectFailing } from './connect-failing.js';
import { connectionLeak } from './connection-leak.js';
import { continueStall } from './continue-stall.js';
import { eventLoopBlocked } from './event-loop-blocked.js';
import { exitInFlight } from './exit-in-flight.js';
import { failedRequests } from './failed-requests.js';
import { flowStalled } from './flow-stalled.js';
import { goaway } from './goaway.js';
import { halfCloseDropped } from './half-close-dropped.js';
import { headerTooLarge } from './header-too-large.js';
import { healthChecks } from './health-checks.js';
import { holdsProcess } from './holds-process.js';
import { keepAliveRace } from './keep-alive-race.js';
import { lengthMismatch } from './length-mismatch.js';
import { middleboxReset } from './middlebox-reset.js';
import { mtuBlackHole } from './mtu-black-hole.js';
import { nagleStall } from './nagle-stall.js';
import { noIdleTimeout } from './no-idle-timeout.js';
import { noReuse } from './no-reuse.js';
import { orphanedUpstream } from './orphaned-upstream.js';
import { outOfDescriptors } from './out-of-descriptors.js';
import { outOfPorts } from './out-of-ports.js';
import { packetLoss } from './packet-loss.js';
import { poolQueue } from './pool-queue.js';
import { poolTooSmall } from './pool-too-small.js';
import { proxyProtocol } from './proxy-protocol.js';
import { requestCap } from './request-cap.js';
import { serverRestart } from './server-restart.js';
import { shutdownBlocked } from './shutdown-blocked.js';
import { silenceTimeout } from './silence-timeout.js';
import { slowLookup } from './slow-lookup.js';
import { slowReader } from './slow-reader.js';
import { staleReuse } from './stale-reuse.js';
import { statusChurn } from './status-churn.js';
import { streamLimit } from './stream-limit.js';
import { timeoutIgnored } from './timeout-ignored.js';
import { tlsOnPlainPort } from './tls-on-plain-port.js';
import { tlsRejected } from './tls-rejected.js';
import { transferCut } from './transfer-cut.js';
import { unannouncedClose } from './unannounced-close.js';
import { unansweredRequest } from './unanswered-request.js';
import { unreadInput } from './unread-input.js';
import { unreadResponse } from './unread-response.js';
import { uploadRefused } from './upload-refused.js';
import { websocketClosed } from './websocket-closed.js';
import { wrongProtocol } from './wrong-protocol.js';

/** A connection belongs to the first rule that explains it, so causes come before their symptoms. */
export const RULES: Record<string, Rule> = {
  mtu_black_hole: onceEach(mtuBlackHole),
  middlebox_reset: onceEach(middleboxReset),
  accept_backlog: onceEach(acceptBacklog),
  packet_loss: onceEach(packetLoss),
  nagle_stall: onceEach(nagleStall),
  header_too_large: headerTooLarge,
  wrong_protocol: wrongProtocol,
  proxy_protocol: proxyProtocol,
  tls_on_plain_port: tlsOnPlainPort,
  tls_rejected: tlsRejected,
  out_of_descriptors: outOfDescriptors,
  out_of_ports: outOfPorts,
  event_loop_blocked: eventLoopBlocked,
  shutdown_blocked: shutdownBlocked,
  orphaned_upstream: byStream(orphanedUpstream),
  flow_stalled: flowStalled,
  goaway,
  unread_response: unreadResponse,
  slow_reader: onceEach(slowReader),
  timeout_ignored: timeoutIgnored,
  transfer_cut: delivered(inTurns(transferCut)),
  length_mismatch: delivered(inTurns(lengthMismatch)),
  upload_refused: inTurns(uploadRefused),
  unanswered_request: delivered(byStream(unansweredRequest)),
  stream_limit: streamLimit,
  close_wait_leak: delivered(closeWaitLeak),
  websocket_closed: websocketClosed,
  silence_timeout: delivered(inTurns(silenceTimeout)),
  unannounced_close: inTurns(unannouncedClose),
  server_restart: inTurns(serverRestart),
  stale_reuse: inTurns(staleReuse),
  keep_alive_race: inTurns(keepAliveRace),
  exit_in_flight: exitInFlight,
  half_close_dropped: inTurns(halfCloseDropped),
  pool_queue: poolQueue,
  slow_lookup: slowLookup,
  connect_failing: connectFailing,
  // It takes every failure that is left. The rules below are about waste and risk.
  failed_requests: failedRequests,
  unread_input: unreadInput,
  connection_leak: connectionLeak,
  holds_process: holdsProcess,
  no_idle_timeout: inTurns(noIdleTimeout),
  continue_stall: inTurns(continueStall),
  health_checks: inTurns(healthChecks),
  status_churn: inTurns(statusChurn),
  request_cap: inTurns(requestCap),
  pool_too_small: inTurns(poolTooSmall),
  no_reuse: onceEach(inTurns(noReuse)),
};
