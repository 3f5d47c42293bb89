import type { FastifyInstance, FastifyReply } from 'fastify';
import type { ConnectionPage, Overview, RequestPage, Status } from '../model/api.js';
import type { Filter, RequestFilter } from '../model/filter.js';
import type { Grouping, GroupOrder, ServiceMap, Top } from '../model/groups.js';
import { parseFilter, parseOutcomes, type FilterText } from '../model/parse-filter.js';
import { parseBoolean, parseDuration } from '../model/values.js';
import { BUDGETS, EMPTY_OVERVIEW, type ListOptions, type Recording, type TimelineOptions } from '../store/index.js';
import type { FindingsCache, Question } from './findings.js';
import { SCHEMAS } from './schemas.js';

export interface Sources {
  recording: Recording;
  findings: FindingsCache;
  jaegerUrl: string | null;
}

interface RequestQuery extends FilterText {
  failed?: string;
  outcome?: string[];
  slowerThan?: string;
  once?: string;
  limit: number;
  after?: string;
}

type TopQuery = FilterText & { group: Grouping; order?: GroupOrder; limit: number };

const EXACT = { totals: false, failed: false };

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
    return store ? store.overview(scope) : EMPTY_OVERVIEW;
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
    const { failed, outcome, slowerThan, once } = query;
    const filter: RequestFilter = {
      ...filterOf(query),
      failed: failed !== undefined && parseBoolean(failed, 'failed'),
      outcome: outcome && parseOutcomes(outcome, 'outcome'),
      slowerThanMs: slowerThan === undefined ? undefined : parseDuration(slowerThan, 'slowerThan'),
      once: once !== undefined && parseBoolean(once, 'once'),
    };
    return recording.current()?.requestPage(filter, query) ?? { requests: [], next: null, searchedTo: null };
  });

  app.get<{ Querystring: TopQuery }>('/api/top', { schema: SCHEMAS.top }, ({ query }): Top => {
    const [filter, { group, order, limit }] = [filterOf(query), query];
    const top = recording.current()?.top(filter, { group, order, limit, budget: BUDGETS.view });
    return top ?? { groups: [], more: 0, estimated: EXACT };
  });

  app.get<{ Querystring: FilterText }>('/api/map', { schema: SCHEMAS.map }, ({ query }): ServiceMap => {
    const scope = filterOf(query);
    return recording.current()?.map(scope, BUDGETS.view) ?? { nodes: [], edges: [], more: 0, estimated: EXACT };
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
