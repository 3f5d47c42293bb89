// The times and shares by which what was seen is taken to mean something. Those of TCP's packets are in network.ts.

/** No timer is this short: what follows sooner is a reaction to what went before. */
export const PROMPT_MS = 100;
/** No reaction is this slow, even on a busy machine. */
export const REACTION_MS = 1000;
/** A close that was already on its way is here within a round trip. This much more allows for relays and busy event loops. */
export const CROSSING_SLACK_MS = 250;
/** Timers are not exact, and the two ends do not start counting at quite the same moment. */
export const TIMER_TOLERANCE = 0.9;
/** An application that has taken some of a response this recently is reading it, however slowly. */
export const READING_MS = 1000;
/** Just under the limits of Tomcat, nginx and httpd, which are the lowest in common use. */
export const LARGE_HEAD_BYTES = 8000;
/** The request on which Tomcat, httpd and nginx close when left at their defaults. */
export const USUAL_CAPS: ReadonlySet<number> = new Set([100, 101, 1000]);
/** No live peer takes this long over a ping, which it answers ahead of all else. */
export const PING_OVERDUE_MS = 500;
/** A stream that opens this soon after a slot came free was probably waiting for it. */
export const TAKES_SLOT_MS = 50;
/** Every large transfer shuts its window for a round trip now and then. This long is a stall. */
export const WINDOW_STALL_MS = 1000;
/** Node's clients close a second or two before the hinted time, so a Keep-Alive hint of this much leaves them none. */
export const SHORT_HINT_MS = 2000;
/** A socket's queue that has stood still this long is not one that a busy program is working through. */
export const LASTING_MS = 1000;
/** Times the wait that counts as stuck, this gives a silence that no usual idle timeout allows: by default, an hour. */
export const SILENT_PATIENCE = 120;
/** With this share of its descriptors or ports taken, one burst takes the rest. */
export const SHORT_SHARE = 0.9;

/** How long something must linger to count as stuck, unless the user says. */
export const DEFAULT_STUCK_AFTER_MS = 30_000;

/** A FIN this soon was sent with the request. The margin is for a handler that runs before the FIN is read. */
export const HALF_CLOSE_MS = 50;

/** Nobody gives a request less time than this. */
export const MIN_TIMEOUT_MS = 250;

/** How far one timer's waits can differ, as seen from the other end of a busy machine. */
export const jitterMs = (ms: number): number => 40 + ms * 0.02;

/** Departures this close together are one occasion: they may be one tab's, or one restart's. */
export const OCCASION_MS = 100;

/** What has happened on fewer occasions shows no pattern or pace. */
export const MIN_OCCASIONS = 3;

/** A wait that has not recurred must be this near a whole second to look like a timer's. */
export const ROUND_WITHIN_MS = 15;

/** Trouble has stopped only after a quiet this many times its longest recent pause, and at least LEAST_QUIET_MS. */
export const QUIET_PAUSES = 3;

export const LEAST_QUIET_MS = 1000;

/** Unless it had a known pace and its service has restarted, only this long a quiet shows that trouble has stopped. */
export const LONG_QUIET_MS = 900_000;

/** A caller that has had no sign of a response for this long has not changed its mind: it has lost patience. */
export const PATIENCE_MS = 30_000;

/** An end that sent a reset has closed its socket, and has recorded that well within this time. */
export const SURVIVAL_MS = 2000;

/** A gRPC server's timer for a deadline is not exact, and starts a moment after its client's. */
export const DEADLINE_SLACK_MS = 10;

/** How far apart two records of one socket may have it opening: clock skew, and its time in a listener's backlog. */
export const MAX_SKEW_MS = 10_000;

/** How far two processes that read one clock can disagree about a moment. */
export const CLOCK_SLACK_MS = 2;

/** A thread that ran for this long without a turn of its loop was blocked, however long it also waited for a CPU. */
export const OWN_WORK_MS = 200;
