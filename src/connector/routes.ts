// Names exchanges by their framework's route.
import { subscribe } from 'node:diagnostics_channel';
import type { IncomingMessage } from 'node:http';
import { exchangeOf } from './exchange.js';

interface FastifyMessage {
  request: { raw: IncomingMessage };
  route: { url?: string };
}

let subscribed = false;

/** Fastify publishes its route. Express leaves its own on the request, where the exchange looks for it. */
export function listenForFastifyRoutes(): void {
  if (subscribed) return;
  subscribed = true;
  subscribe('tracing:fastify.request.handler:start', (message) => {
    const { request, route } = message as FastifyMessage;
    if (route.url) exchangeOf(request.raw)?.trace.route(route.url);
  });
}
