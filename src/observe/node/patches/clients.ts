import type { IncomingMessage, RequestOptions } from 'node:http';
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { chunkBytes, type NodeAgent, type NodeError, type NodeRequest, type NodeSocket } from '../internals.js';
import { noteMaker } from '../outgoing/agent-makers.js';
import { agentConnectionOf, Agents } from '../outgoing/agents.js';
import { observe, subscribe } from './wrap.js';

const http = process.getBuiltinModule('node:http');

export function patchClients(tracer: Tracer): Agents {
  const agents = new Agents(tracer);
  observe(http.Agent.prototype, 'addRequest', {
    find: (agent: NodeAgent) => agent,
    before: (agent, [request, options]: [NodeRequest, RequestOptions]) => agents.adding(agent, request, options),
    after: (_, [request]) => agents.added(request),
  });

  // An agent's constructor, which cannot be wrapped, subscribes to this event.
  observe(http.Agent.prototype, 'on', {
    find: (agent: NodeAgent) => agent,
    before: (agent, [event]: unknown[]) => event === 'free' && noteMaker(agent),
  });

  const { prototype } = http.ClientRequest;
  observe(prototype, 'destroy', {
    find: (request: NodeRequest) => (request.socket || request.destroyed ? undefined : request),
    before: (request, [error]: [NodeError?]) => agents.destroying(request, error ?? undefined),
  });
  observe(prototype, 'onSocket', {
    find: (request: NodeRequest) => request,
    before: (request, [socket, error]: [NodeSocket?, Error?]) => agents.assigned(request, error ? undefined : socket),
  });
  for (const name of ['write', 'end']) {
    observe(prototype, name, {
      find: (request: NodeRequest) => (request.writableEnded ? undefined : request),
      before: (request, [chunk, encoding]: unknown[]) => agents.writing(request, chunkBytes(chunk, encoding)),
    });
  }

  // Despite its name, this one is published at the response's head.
  subscribe('http.client.response.finish', (message: { request: NodeRequest; response: IncomingMessage }) =>
    agentConnectionOf(message.request)?.responded(message.response),
  );
  subscribe('http.client.request.error', ({ request, error }: { request: NodeRequest; error: NodeError }) =>
    agentConnectionOf(request)?.requestFailed(request, error),
  );
  return agents;
}
