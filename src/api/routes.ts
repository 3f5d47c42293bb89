import type { FastifyInstance } from 'fastify';
import type { ConnectionPage, Overview, Status } from '../model/api.js';
import type { Filter } from '../model/filter.js';
import { parseFilter, type FilterText } from '../model/parse-filter.js';
import { readJoinedTimeline } from '../store/joined.js';
import { readActivity, readOverview } from '../store/overview.js';
import { readSketch } from '../store/sketches.js';
import { listConnections, readLosses, type ListOptions, type TimelineOptions } from '../store/store.js';
import type { Recording } from './recording.js';
import { SCHEMAS } from './schemas.js';

export interface Sources {
  recording: Recording;
  jaegerUrl: string | null;
}

const filterOf = (query: FilterText): Filter => parseFilter(query, (name) => name);

export function addRoutes(app: FastifyInstance, { recording, jaegerUrl }: Sources): void {
  app.get('/api/status', { schema: SCHEMAS.status }, (): Status => {
    const store = recording.current();
    if (!store) return { recorded: false, open: 0, services: [], losses: [], jaegerUrl };
    return { ...readActivity(store), losses: readLosses(store), jaegerUrl };
  });

  app.get<{ Querystring: FilterText }>('/api/overview', { schema: SCHEMAS.overview }, ({ query }): Overview => {
    const scope = filterOf(query);
    const store = recording.current();
    return store ? readOverview(store, scope) : { range: null, closes: [], idle: [], open: [] };
  });

  app.get<{ Querystring: FilterText & ListOptions }>(
    '/api/connections',
    { schema: SCHEMAS.connections },
    ({ query }): ConnectionPage => {
      const filter = filterOf(query);
      const { limit, after, order } = query;
      const store = recording.current();
      if (!store) return { connections: [], next: null };
      const found = listConnections(store, filter, { limit: limit + 1, after, order });
      const connections = found.slice(0, limit).map((one) => ({ ...one, sketch: readSketch(store, one) }));
      return { connections, next: found.length > limit ? connections.at(-1)!.id : null };
    },
  );

  app.get<{ Params: { id: string }; Querystring: TimelineOptions }>(
    '/api/connections/:id',
    { schema: SCHEMAS.connection },
    ({ params: { id }, query }, reply) => {
      const store = recording.current();
      const timeline = store && readJoinedTimeline(store, id, query);
      if (timeline) return timeline;
      reply.code(404);
      return { error: `There is no connection ${id}. It may be in another file, or retention may have removed it.` };
    },
  );
}
