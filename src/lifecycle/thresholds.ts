// Every number by which what was seen is taken to mean something.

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
/** No idle timeout in common use is this many times the wait that counts as stuck: by default, an hour. */
export const SILENT_PATIENCE = 120;
/** With this share of its descriptors or ports taken, one burst takes the rest. */
export const SHORT_SHARE = 0.9;

/** How long something must linger to count as stuck, unless the user says. */
export const DEFAULT_STUCK_AFTER_MS = 30_000;
