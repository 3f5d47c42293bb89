import { AWAITING_STATES } from '../../lifecycle/index.js';
import { casesOf, type Failure } from '../failures.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { serverStack } from '../stacks.js';
import { client, countFailures, routes, upTo } from '../words.js';

/** Its FIN came with the request, as on most such connections, and no record of the client's says that it had left. */
const wasDropped = ({ facts }: Failure): boolean => facts.gaveUp === 'half_close';

const ALLOW: Record<string, string> = {
  node: 'set server.httpAllowHalfOpen = true',
  other:
    'let the server answer after a FIN (httpAllowHalfOpen in Node, proxy_ignore_client_abort in nginx, no "option abortonclose" in HAProxy)',
};

function check({ name, failures }: Place): Diagnosis | undefined {
  const dropped = failures.filter(wasDropped);
  if (dropped.length === 0) return undefined;
  const cases = casesOf(dropped);
  return {
    severity: 'error',
    summary: [
      `${client(cases)} sent FIN straight after ${countFailures(dropped)}${routes(dropped)}, within ${upTo(cases.map(({ ending }) => ending!.waitedMs!)).replace('up to ', '')}.`,
      `It had probably only half-closed and was still reading, but ${name} took the FIN for an abort, and dropped the response.`,
      'A client that sends a request and closes outright looks the same.',
    ],
    fix: `Have the client keep its side open until it has the response (no end() or shutdown(SHUT_WR) after the request), or ${ALLOW[serverStack(cases[0]!)] ?? ALLOW.other}.`,
    cases,
    explains: wasDropped,
  };
}

export const halfCloseDropped: Rule = { needs: [{ state: AWAITING_STATES, unfinished: true }], check };
