// How each cause and each kind of failure is painted. A look belongs to its cause, whatever else is on the chart.
import type { FailureKind } from '../../../src/model/api.js';
import { CLOSE_CAUSES, type CloseCause } from '../../../src/model/terms.js';
import { isRoutineCause } from '../lib/text.js';

export interface Look {
  /** The name of its colour in theme.css. */
  colour: string;
  /** An SVG path that is drawn over the colour, on a tile of `TILE` by `TILE`. */
  pattern: string;
}

export const TILE = 6;

const RISING = 'M-1 1l2-2M0 6l6-6M5 7l2-2';
const FALLING = 'M-1 5l2 2M0 0l6 6M5-1l2 2';
const DOTTED = 'M2.2 3h1.6';

/** Trouble is warm and striped, so that it does not depend on colour alone. */
const PALETTES = {
  trouble: { colours: 8, patterns: [RISING, FALLING, 'M0 3h6', 'M3 0v6', RISING + FALLING, 'M0 3h6M3 0v6'] },
  routine: { colours: 10, patterns: ['', DOTTED, 'M1 1.5h1.4M4 4.5h1.4'] },
};

/** Those that most often share a chart come first, and so differ in colour. */
const COMMON: readonly CloseCause[] = [
  'client_closed',
  'keep_alive_timeout',
  'server_closed',
  'pool_idle_timeout',
  'application_closed',
  'request_connection_close',
  'response_connection_close',
  'max_keep_alive_requests',
  'server_shutdown',
  'status_drops_connection',
  'server_aborted',
  'client_aborted',
  'connect_failed',
  'client_reset',
  'server_reset',
  'read_timeout',
  'process_exited',
  'handler_error',
];

export const CAUSE_ORDER: readonly CloseCause[] = [...new Set([...COMMON, ...CLOSE_CAUSES])];

function lookAt(kind: keyof typeof PALETTES, index: number): Look {
  const { colours, patterns } = PALETTES[kind];
  const pattern = patterns[Math.floor(index / colours) % patterns.length]!;
  return { colour: `--${kind}-${(index % colours) + 1}`, pattern };
}

export function causeLook(cause: CloseCause): Look {
  const routine = isRoutineCause(cause);
  const alike = CAUSE_ORDER.filter((one) => isRoutineCause(one) === routine);
  // A newer recorder may have written a cause that this page does not know.
  return lookAt(routine ? 'routine' : 'trouble', alike.includes(cause) ? alike.indexOf(cause) : alike.length);
}

const FAILURE_ORDER: readonly FailureKind[] = ['unanswered', '502', '503', 'cut', 'refused', '504', '500', 'grpc'];

/** The rarer statuses take the next patterns, by their number. */
export const failureLook = (kind: FailureKind): Look =>
  lookAt('trouble', FAILURE_ORDER.includes(kind) ? FAILURE_ORDER.indexOf(kind) : 8 + (Number(kind) % 40));
