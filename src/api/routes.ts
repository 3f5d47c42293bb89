import type { FastifyInstance, FastifyReply } from 'fastify';
import type { ConnectionPage, Overview, RequestPage, Status } from '../model/api.js';
import type { Filter, RequestFilter } from '../model/filter.js';
import { parseFilter, type FilterText } from '../model/parse-filter.js';
import { parseBoolean, parseDuration } from '../model/values.js';
import type { ListOptions, TimelineOptions } from '../store/index.js';
import type { FindingsCache, Question } from './findings.js';
import type { Recording } from '../store/index.js';
import { SCHEMAS } from './schemas.js';

export interface Sources {
  recording: Recording;
  findings: FindingsCache;
  jaegerUrl: string | null;
}

type RequestQuery = FilterText & { failed?: string; slowerThan?: string; limit: number; after?: string };

const filterOf = (query: FilterText): Filter => parseFilter(query, (name) => name);

export function addRoutes(app: FastifyInstance, { recording, findings, jaegerUrl }: Sources): void {
  app.get('/api/status', { schema: SCHEMAS.status }, (): Status => {
    const store = recording.current();
    if (!store) return { recorded: false, open: 0, services: [], losses: [], jaegerUrl };
    return { ...store.activity(), losses: store.losses(), jaegerUrl };
  });

  app.get<{ Querystring: FilterText }>('/api/overview', { schema: SCHEMAS.overview }, ({ query }): Overview => {
    const scope = filterOf(query);
    const store = recording.current();
    return store ? store.overview(scope) : { range: null, closes: [], idle: [], open: [] };
  });

  app.get<{ Querystring: Question }>('/api/findings', { schema: SCHEMAS.findings }, ({ query }) => {
    // The doctor's thread reads the times itself. A wrong one is refused here, as the caller's fault.
    filterOf(query);
    return findings.get(query);
  });

  app.get<{ Querystring: FilterText & ListOptions }>(
    '/api/connections',
    { schema: SCHEMAS.connections },
    ({ query }): ConnectionPage => {
      const filter = filterOf(query);
      const store = recording.current();
      return store ? store.page(filter, query) : { connections: [], next: null, searchedTo: null };
    },
  );

  app.get<{ Querystring: RequestQuery }>('/api/requests', { schema: SCHEMAS.requests }, ({ query }): RequestPage => {
    const { failed, slowerThan, limit, after } = query;
    const filter: RequestFilter = {
      ...filterOf(query),
      failed: failed !== undefined && parseBoolean(failed, 'failed'),
      slowerThanMs: slowerThan === undefined ? undefined : parseDuration(slowerThan, 'slowerThan'),
    };
    const [, connection, number] = /^(.+):(\d+)$/.exec(after ?? '') ?? [];
    const cursor = connection === undefined ? undefined : { connection, number: Number(number) };
    const found = recording.current()?.requests(filter, { limit: limit + 1, after: cursor }) ?? [];
    const last = found.length > limit ? found[limit - 1] : undefined;
    return { requests: found.slice(0, limit), next: last ? `${last.connection}:${last.number}` : null };
  });

  app.get<{ Params: { id: string }; Querystring: TimelineOptions }>(
    '/api/connections/:id',
    { schema: SCHEMAS.connection },
    ({ params: { id }, query }, reply) => recording.current()?.joinedTimeline(id, query) ?? missing(reply, id),
  );

  app.get<{ Params: { id: string }; Querystring: { request?: number } }>(
    '/api/connections/:id/highlights',
    { schema: SCHEMAS.highlights },
    ({ params: { id }, query }, reply) => recording.current()?.highlights(id, query.request) ?? missing(reply, id),
  );
}

function missing(reply: FastifyReply, id: string): { error: string } {
  reply.code(404);
  return { error: `There is no connection ${id}. It may be in another file, or retention may have removed it.` };
}
