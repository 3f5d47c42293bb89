// What the rules about bodies have in common: was one still flowing when it ended, or had it stopped?
import { endingAt, type Case } from '../store/index.js';
import { PROMPT_MS } from './measure.js';

/** A body this small leaves in one write, so nobody cancels or trickles it. */
export const SMALL_BODY_BYTES = 16_384;
/** A reader that pauses for less is applying backpressure, which is what a window is for. */
export const BACKPRESSURE_MS = 5000;

/** From the start of its last request to the first sign of a close, or else to now. */
export const requestAgeMs = (one: Case): number => (endingAt(one) ?? one.asOf) - (one.exchange?.startedAt ?? NaN);

export const silenceMs = ({ ending, stay }: Case): number => ending?.silenceMs ?? stay?.silenceMs ?? 0;

/** A slow transfer pauses all the time, so only a silence that fills much of its life means that it had stopped. */
export const hadStalled = (one: Case): boolean => silenceMs(one) >= Math.max(PROMPT_MS, requestAgeMs(one) / 2);

/** Its request has a body, whose end has not come. */
export function isMidUpload({ exchange }: Case): boolean {
  if (!exchange || exchange.incomplete || exchange.bodyEndedAt !== null) return false;
  return exchange.requestBytes > 0 || (exchange.requestLength ?? 0) > 0;
}
