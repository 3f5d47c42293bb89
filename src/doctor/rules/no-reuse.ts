import { SHORT_HINT_MS } from '../../lifecycle/index.js';
import { formatDuration } from '../../model/format.js';
import { isJoinedLate } from '../../model/joined-late.js';
import type { CloseCause, Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { bestOn, endIn } from '../ends.js';
import { byClient, gaps, groupBy, median, PROMPT_MS, tally } from '../measure.js';
import { idleAtClose, leaveTimeWait, wasDiscarded } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { clientSetting, serverSetting } from '../stacks.js';
import { client, count, requestSites, share } from '../words.js';

const MIN_CONNECTIONS = 15;
const MIN_SHARE = 0.5;
/** Calls further apart than a usual idle timeout would gain nothing from keep-alive. */
const MAX_GAP_MS = 5000;
/** How long a burst may take to get through a listener's backlog. */
const BACKLOG_MS = 1000;
/** An idle timeout from here on is an ordinary one, and calls that outwait it are simply far apart. */
const USUAL_IDLE_MS = 1000;

interface Reason {
  side: Side;
  why: string;
  fix(sample: Case): string;
  /** No header refused, so the waste shows only if a later call could have used the connection. */
  unspoken?: true;
}

const NGINX_FIX =
  'In nginx, set proxy_http_version 1.1 and proxy_set_header Connection "", and put keepalive in the upstream block.';

function shareOneClient(sample: Case): string {
  const { pooledBy } = bestOn(sample, 'client');
  if (pooledBy?.kind === 'undici') return 'Make one undici dispatcher, and use it for every call.';
  if (pooledBy?.kind === 'http.Agent') return 'Make one http.Agent with keepAlive: true, and use it for every call.';
  return 'Have the client make one agent, session or pool with keep-alive on, and use it for every call.';
}

function stopAskingToClose(sample: Case): string {
  const { pooledBy, role } = bestOn(sample, 'client');
  if (pooledBy?.settings['agent.keepAlive'] === true)
    return 'The agent has keepAlive on already: take "Connection: close" out of the headers of these requests.';
  if (pooledBy?.kind === 'undici')
    return 'Take "Connection: close" or reset: true out of these requests, and pipelining: 0 out of their dispatcher.';
  return shareOneClient(sample) + (role === 'client' ? '' : ` ${NGINX_FIX}`);
}

const REFUSALS: Partial<Record<CloseCause, Reason>> = {
  http10_no_keep_alive: {
    side: 'client',
    why: 'it speaks HTTP/1.0 without keep-alive',
    fix: () => `Have the client speak HTTP/1.1. ${NGINX_FIX}`,
  },
  request_connection_close: {
    side: 'client',
    why: 'its requests say "Connection: close"',
    fix: stopAskingToClose,
  },
  response_connection_close: {
    side: 'server',
    why: 'its responses say "Connection: close"',
    fix: () => 'Stop the application from setting "Connection: close", and check that keep-alive is on in the server.',
  },
  response_not_delimited: {
    side: 'server',
    why: 'its responses have no Content-Length and are not chunked, so only a close can end them',
    fix: () => 'Give each response a Content-Length, or let it be chunked.',
  },
  max_keep_alive_requests: {
    side: 'server',
    why: 'it allows one request a connection',
    fix: (sample) => `Raise ${serverSetting('requestCap', bestOn(sample, 'server'))}.`,
  },
  restricted_user_agent: {
    side: 'server',
    why: "the client's User-Agent matches restrictedUserAgents",
    fix: () => 'Narrow restrictedUserAgents.',
  },
};

const OLD_REQUEST: Reason = { ...REFUSALS.http10_no_keep_alive!, why: 'it speaks HTTP/1.0 and asks for a close' };
const OLD_RESPONSE: Reason = {
  side: 'server',
  why: 'it answers in HTTP/1.0 without keep-alive',
  fix: () => 'Have the server speak HTTP/1.1.',
};
const UNDICI_HEAD: Reason = {
  side: 'client',
  why: 'fetch and undici ask for a close after every HEAD request',
  fix: () => 'Pass reset: false to undici.request(), or send the HEAD requests through node:http.',
};
const DISCARDS: Reason = {
  side: 'client',
  why: 'it closes each connection after one response, probably because it makes a new agent or pool for each call',
  fix: shareOneClient,
  unspoken: true,
};
const ABANDONS: Reason = {
  ...DISCARDS,
  why: 'it opens new connections while its old ones lie idle, probably because it makes a new agent or pool for each call',
};
const RESETS: Reason = {
  ...DISCARDS,
  why: 'it resets each connection after one response, so it is probably HAProxy, which by default ties a new connection to the client that it was opened for',
  fix: () =>
    'In HAProxy, set "http-reuse always". Any other client needs one pool for all its calls, with keep-alive on.',
};
const SHORT_HINT: Reason = {
  side: 'server',
  why: "its Keep-Alive hint is so short that Node's agents and fetch drop each connection at once, which is probably what happened",
  fix: (sample) => `Raise ${serverSetting('idleTimeout', bestOn(sample, 'server'))} to 5 s or more.`,
  unspoken: true,
};
const HEEDED_HINT: Reason = {
  ...SHORT_HINT,
  why: "its Keep-Alive hint is so short that the client's pool drops each connection",
};
const SHORT_TIMER: Reason = {
  ...DISCARDS,
  why: 'its own idle timer closes each connection before the next call',
  fix: (sample) =>
    `Raise that timer (${formatDuration(timerMs(sample))}), to a little under the server's idle timeout.`,
};

/** This reason and the next two replace DISCARDS and ABANDONS, once `refine` has compared the connections. */
const PROBABLE_TIMER: Reason = {
  ...SHORT_TIMER,
  why: 'it closes each connection after the same short idle time, probably on a timer of its own',
};
const ONE_POOL_DISCARDS: Reason = {
  ...DISCARDS,
  why: 'its calls share a pool, but each connection is closed after one response',
  fix(sample) {
    const { ending } = bestOn(sample, 'client');
    if (ending?.facts.callSite) return `Stop closing the connection at ${ending.facts.callSite}.`;
    const setting = ending?.facts.setting ?? clientSetting('idleConnections', bestOn(sample, 'client'));
    return `Find out why the pool does not take its connections back, starting with ${setting}.`;
  },
};
const ONE_POOL_ABANDONS: Reason = {
  ...DISCARDS,
  why: 'its calls share a pool, which opens new connections while its old ones lie idle, probably because the calls differ in an option such as ca, servername or localAddress',
  fix: () => 'Give every call to this server the same connection options.',
};

function timerMs(one: Case): number {
  const { ending } = bestOn(one, 'client');
  return (ending!.cause === 'pool_idle_timeout' ? ending!.facts.limit : undefined) ?? ending!.waitedMs!;
}

/** What the server's Keep-Alive header says: as it was seen, or else as its settings make it. */
function hintMs(one: Case): number | undefined {
  const settings = endIn(one, 'server')?.acceptedBy?.settings;
  if (!settings) return one.ending?.facts.hintedMs;
  const ms = Number(settings['server.keepAliveTimeout'] ?? settings.keepAliveTimeout);
  return ms > 0 && settings.useKeepAliveResponseHeader !== false ? ms - (ms % 1000) : undefined;
}

/** For a connection that its own pool closed while it was idle. */
function poolReason({ ending, pooledBy, inProxy }: Case): Reason | undefined {
  // Undici does not say why, and has no other reason to drop a connection that nothing refused.
  if (ending?.cause === 'client_closed' && pooledBy?.kind === 'undici' && ending.facts.detail) return SHORT_HINT;
  if (ending?.cause !== 'pool_idle_timeout') return undefined;
  const { limit = Infinity, setting = '' } = ending.facts;
  // An agent names the hint, and does not wait for it. Our proxy waits for half of a short one.
  if (limit <= SHORT_HINT_MS && (ending.waitedMs ?? 0) < limit / 2) return HEEDED_HINT;
  if (limit >= USUAL_IDLE_MS) return undefined;
  return inProxy && setting !== 'upstreamIdleTimeout' ? HEEDED_HINT : SHORT_TIMER;
}

function refusalOf(one: Case): Reason | undefined {
  const { ending, exchange } = one;
  if (ending?.cause === 'request_connection_close' && exchange?.version === '1.0') return OLD_REQUEST;
  if (ending?.cause === 'http10_no_keep_alive' && exchange?.version === '1.1') return OLD_RESPONSE;
  const undiciHead = bestOn(one, 'client').pooledBy?.kind === 'undici' && exchange?.method === 'HEAD';
  if (ending?.cause === 'request_connection_close' && undiciHead) return UNDICI_HEAD;
  return ending ? REFUSALS[ending.cause] : undefined;
}

function reasonOf(one: Case): Reason | undefined {
  const { ending, requests, lastStatus, stay } = one;
  if (requests !== 1 || lastStatus === null || lastStatus === 101) return undefined;
  // To others, a server that is shutting down says "Connection: close" like one that always does.
  const server = bestOn(one, 'server');
  if (refusalOf(one)) return refusalOf(server.ending ? server : one);
  if (ending?.facts.browser) return undefined;
  const own = endIn(one, 'client');
  if (own && poolReason(own)) return poolReason(own);
  if (!wasDiscarded(own ?? one))
    return stay?.state === 'idle_keep_alive' && !one.exchange?.refusal ? ABANDONS : undefined;
  if (own) return DISCARDS;
  if (ending!.how === 'rst') return RESETS;
  return (hintMs(one) ?? Infinity) <= SHORT_HINT_MS ? SHORT_HINT : DISCARDS;
}

/** A new agent for each call leaves as many pools as connections, and closes each as soon as it can. */
function refine(alike: readonly Case[], reason: Reason): Reason {
  if (reason !== DISCARDS && reason !== ABANDONS) return reason;
  const pools = alike.flatMap((one) => endIn(one, 'client')?.pooledBy ?? []);
  if (pools.length > 0 && new Set(pools).size <= pools.length / 2)
    return reason === DISCARDS ? ONE_POOL_DISCARDS : ONE_POOL_ABANDONS;
  const idleTimes = alike.flatMap((one) => idleAtClose(one, 'client') ?? []).filter((ms) => ms >= PROMPT_MS);
  return reason === DISCARDS && pools.length === 0 && idleTimes.length > alike.length * 0.9 ? PROBABLE_TIMER : reason;
}

/** How many were opened when an earlier one could have served. A single burst needs all of its connections. */
function avoidable(alike: readonly Case[], reason: Reason): number {
  const free = alike
    .map(({ exchange, asOf }) => ({
      from: exchange?.endedAt ?? asOf,
      to: reason === ABANDONS ? asOf : asOf + MAX_GAP_MS,
    }))
    .sort((a, b) => a.from - b.from);
  let [next, found] = [0, 0];
  for (const [index, { openedAt, role, source }] of alike.entries()) {
    // Node accepts a burst one at a time, and answers the first while the last, long since opened, wait their turn.
    const queued = role !== 'client' && source !== 'capture' && (alike[index - 1]?.exchange?.endedAt ?? 0) > openedAt;
    const dialledAt = queued && reason === ABANDONS ? openedAt - BACKLOG_MS : openedAt;
    while (next < free.length && free[next]!.to < openedAt) next++;
    if (next < free.length && free[next]!.from <= dialledAt) [next, found] = [next + 1, found + 1];
  }
  return found;
}

/** Many clients that call once each waste nothing, so each client is judged by itself. */
function wastedBy(own: readonly Case[]): Case[] {
  const wasted = groupBy(own, reasonOf).flatMap((alike) => {
    const reason = reasonOf(alike[0]);
    if (!reason || alike.length < MIN_CONNECTIONS) return [];
    if (median(gaps(alike.map(({ openedAt }) => openedAt))) > MAX_GAP_MS) return [];
    return !reason.unspoken || avoidable(alike, reason) >= Math.max(MIN_CONNECTIONS - 1, alike.length * 0.6)
      ? alike
      : [];
  });
  return tally(wasted) >= tally(own) * MIN_SHARE ? wasted : [];
}

function check({ name, all, unclaimed, details }: Place): Diagnosis | undefined {
  // A connection that is older than its capture may have carried any number of requests.
  const whole = unclaimed.filter(
    (one) =>
      !isJoinedLate(one) && !(one.source === 'capture' && one.requests === 1 && details.events(one, 'gap').length > 0),
  );
  const wasted = byClient(whole).flatMap(wastedBy);
  if (wasted.length === 0) return undefined;
  const reasons = groupBy(wasted, reasonOf).map((alike) => ({ alike, ...refine(alike, reasonOf(alike[0])!) }));
  const sites = requestSites(wasted);
  return {
    severity: 'warning',
    summary: [
      `${share(wasted, all)} to ${name} carried a single request; each costs a handshake${leaveTimeWait(wasted) ? ', and leaves a port in TIME_WAIT when it closes' : ''}.`,
      ...reasons.map(
        ({ alike, side, why }) =>
          `${side === 'client' ? client(alike) : 'the server'} refuses reuse${reasons.length > 1 ? ` on ${count(alike)}` : ''}: ${why}.`,
      ),
      sites && `The requests were made at ${sites}.`,
    ],
    fix: [...new Set(reasons.map((reason) => reason.fix(reason.alike[0])))].join(' '),
    cases: wasted,
  };
}

export const noReuse: Rule = {
  needs: [{ requests: [1] }, { requests: [1], how: ['rst'] }],
  knowsBest: 'client',
  check,
};
