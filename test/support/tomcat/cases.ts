// Wire cases, with the answers that Tomcat 10.1 gave to them.
import { readFileSync } from 'node:fs';
import type { CloseCause } from '../../../src/model/terms.js';

/** Text to send, a pause in ms, `"FIN"`, or `[text, times]`. */
export type Step = string | number | [string, number];

export interface Answer {
  /** Each status with its `Connection` token; `raw` for bytes that are no response, `cut` after a broken body. */
  responses: string[];
  connection: 'open' | 'closed';
}

export interface WireCase {
  name: string;
  send: Step[];
  /** How long the connection is watched after the last answer, in ms. */
  watch?: number;
  /** Model-labelled from Tomcat's behaviour, or from `or` where that differs; null while the connection stays open. */
  cause: CloseCause | null;
  tomcat: Answer;
  /** A second right answer, where the RFCs or the connector's own rules differ from Tomcat. */
  or?: Answer;
}

/** What the cases were recorded with. Tomcat and the connector spell these alike. */
export const CASE_SETTINGS = {
  keepAliveTimeout: 1500,
  connectionTimeout: 2000,
  maxKeepAliveRequests: 5,
  maxSwallowSize: 65_536,
};

/** For the cases that are not about a timer, so that a slow machine cannot time them out. */
export const PATIENT_SETTINGS = {
  ...CASE_SETTINGS,
  keepAliveTimeout: 60_000,
  connectionTimeout: 60_000,
  restrictedUserAgents: 'Old.*',
};

const load = (file: string): WireCase[] => JSON.parse(readFileSync(new URL(file, import.meta.url), 'utf8'));

/** A sample of each rule. */
export const CASES = load('cases.json');

/**
 * The edges of those rules: lists, limits at N and N + 1, and framing that two parsers could read differently.
 * `POST /` with no version is left out: after it, Tomcat answers a later connection's bad request without a head.
 */
export const EDGE_CASES = load('edge-cases.json');

/** For `expect(rightAnswers(wireCase)).toContainEqual(answer)`. */
export const rightAnswers = ({ tomcat, or }: WireCase): Answer[] => (or ? [tomcat, or] : [tomcat]);
