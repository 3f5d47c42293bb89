import type { Role } from '../model/terms.js';
import type { Severity } from '../model/views.js';
import type { Case, Details, Need } from '../store/index.js';
import type { Failure } from './failures.js';

/** One listener or upstream of one service, across the workers and runs that had it. */
export interface Place {
  role: Role;
  /** "the server on :3000", "the upstream api:443". */
  name: string;
  /** How many requests it has had in all. */
  requests: number;
  /** Oldest first. In a large store, these are a sample. */
  all: readonly Case[];
  /** Those that no earlier rule has explained, from either end. */
  unclaimed: readonly Case[];
  /** Those of them that the rule needs. They may be more than it asked for, so it still tests each. */
  cases: readonly Case[];
  /** The failed requests that began here, and that no earlier rule has explained. Oldest first. */
  failures: readonly Failure[];
  details: Details;
  stuckAfterMs: number;
}

export interface Diagnosis {
  /** It rises to `error` where a request was lost for good, unless it is `info`. */
  severity: Severity;
  /** Sentences. Empty ones are left out. */
  summary: (string | false | undefined)[];
  fix: string;
  /** All that it explains. Later rules get neither these nor their other ends. */
  cases: readonly Case[];
  /** It explains only a delay before their requests, so later rules get them all the same. */
  sharesCases?: boolean;
  /** When it happened, where that is not as requests failed, as connections closed, or for as long as they are open. */
  moments?: readonly number[];
  /**
   * Which failed requests on these connections it accounts for. Without this, an error accounts for those that ended
   * with their connection, and a warning for none. The rest go to later rules.
   */
  explains?: (failure: Failure) => boolean;
}

export interface Rule {
  /**
   * The connections that it must see: those that meet any one of these, at either end. However few meet a need, they are
   * all read, so it pays to name the telling case beside the broad one.
   */
  needs: readonly Need[];
  /** Which end of a socket it is shown first, where both were recorded. By default, the server's. */
  knowsBest?: 'client';
  /** On an open HTTP/2 connection it explains only some streams, so later rules are shown that connection too. */
  ofStreams?: true;
  /** It also judges the sockets that carry no HTTP, which other rules never see. */
  anyProtocol?: true;
  check(place: Place): Diagnosis | Diagnosis[] | undefined;
}
