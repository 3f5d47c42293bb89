// What each route accepts. A filter's value is then read by parseFilter, as on the command line.
import type { FastifySchemaValidationError } from 'fastify';
import { UsageError } from '../model/errors.js';
import { GROUP_ORDERS, GROUPINGS } from '../model/groups.js';
import type { FilterText } from '../model/parse-filter.js';

export const MAX_PAGE = 500;
export const MAX_EXCHANGES_A_PAGE = 2000;

const text = { type: 'string', maxLength: 1024 };
/** A parameter that may be repeated. */
const list = { type: 'array', items: text, maxItems: 100 };
const whole = (maximum: number, fallback?: number): object => ({
  type: 'integer',
  minimum: 1,
  maximum,
  default: fallback,
});
const only = (properties: Record<string, object>): object => ({
  type: 'object',
  properties,
  additionalProperties: false,
});

const FILTERS: Record<keyof FilterText, object> = {
  cause: list,
  by: list,
  role: list,
  source: list,
  state: list,
  service: list,
  port: list,
  client: list,
  server: list,
  protocol: list,
  route: list,
  path: list,
  status: list,
  since: text,
  until: text,
  closedBefore: text,
  idleMs: text,
  reused: text,
  search: text,
  find: text,
  site: list,
  paired: text,
};

export const SCHEMAS = {
  status: { querystring: only({}) },
  overview: { querystring: only({ since: text, until: text, service: list, role: list }) },
  findings: { querystring: only({ since: text, until: text, service: list, port: text }) },
  connections: {
    querystring: only({
      ...FILTERS,
      limit: whole(MAX_PAGE, 50),
      after: text,
      order: { enum: ['newest', 'longest_wait'], default: 'newest' },
    }),
  },
  requests: {
    querystring: only({
      ...FILTERS,
      failed: text,
      outcome: list,
      slowerThan: text,
      once: text,
      limit: whole(MAX_PAGE, 50),
      after: { ...text, pattern: '^(.+:|@)\\d+$' },
    }),
  },
  highlights: { params: only({ id: text }), querystring: only({ request: whole(Number.MAX_SAFE_INTEGER) }) },
  top: {
    querystring: only({
      ...FILTERS,
      group: { enum: GROUPINGS, default: 'server' },
      order: { enum: GROUP_ORDERS },
      limit: whole(MAX_PAGE, 50),
    }),
  },
  map: { querystring: only({ since: text, until: text, service: list }) },
  connection: {
    params: only({ id: text }),
    querystring: only({
      from: whole(Number.MAX_SAFE_INTEGER),
      request: whole(Number.MAX_SAFE_INTEGER),
      limit: whole(MAX_EXCHANGES_A_PAGE, 1000),
    }),
  },
};

export function explainInvalid([problem]: FastifySchemaValidationError[]): Error {
  const { instancePath, params, message } = problem!;
  const { additionalProperty, allowedValues } = params as { additionalProperty?: string; allowedValues?: string[] };
  if (additionalProperty !== undefined) return new UsageError(`Unknown parameter "${additionalProperty}"`);
  const name = instancePath.split('/')[1];
  if (allowedValues) return new UsageError(`${name} must be one of ${allowedValues.join(', ')}`);
  // Every value in a query is text, unless its name is repeated.
  return new UsageError(`${name} ${params.type === 'string' ? 'must be given once' : message}`);
}
