import type { AddressInfo } from 'node:net';
import { fileURLToPath } from 'node:url';
import fastifyStatic from '@fastify/static';
import Fastify, { type FastifyError, type FastifyInstance, type FastifyReply } from 'fastify';
import { codeOf, ConntraceError, messageOf, UsageError } from '../model/errors.js';
import { formatEndpoint } from '../model/format.js';
import { DoctorThread } from './doctor-thread.js';
import { FindingsCache } from './findings.js';
import { guard, SAFETY_HEADERS } from './guard.js';
import { Recording } from '../store/index.js';
import { addRoutes } from './routes.js';
import { explainInvalid } from './schemas.js';
import type { DashboardSettings } from './settings.js';

// By way of dist/, so that it is also found when this module runs from src/.
const PAGE = fileURLToPath(new URL('../../dist/dashboard/', import.meta.url));
const VIEWS = ['/', '/requests', '/map', '/top', '/open', '/connections', '/connections/:id'];
const MAX_CLIENTS = 256;
const CLIENT_PATIENCE_MS = 30_000;

export interface Dashboard {
  url: string;
  /** Safe to call twice. */
  close(): Promise<void>;
}

/** Serves the page and its API from this thread, which each query blocks. Beside traffic, use startDashboardThread. */
export async function startDashboard(settings: DashboardSettings): Promise<Dashboard> {
  const { address, ip } = settings;
  const recording = new Recording(settings.db);
  // A file that is not ours is refused now, not on the first request.
  recording.current();

  const app = createApp(settings, recording);
  try {
    await app.listen({ host: ip, port: address.port });
  } catch (error) {
    await app.close();
    const reason = codeOf(error) === 'EADDRINUSE' ? 'the port is in use (EADDRINUSE)' : messageOf(error);
    const place = formatEndpoint({ address: address.host, port: address.port });
    throw new ConntraceError(`Cannot serve the dashboard on ${place}: ${reason}.`);
  }
  const { port } = app.server.address() as AddressInfo;
  const host = ip === '0.0.0.0' || ip === '::' ? 'localhost' : address.host;
  let closing: Promise<void> | undefined;
  return { url: `http://${formatEndpoint({ address: host, port })}`, close: () => (closing ??= app.close()) };
}

function createApp(settings: DashboardSettings, recording: Recording): FastifyInstance {
  const app = Fastify({
    forceCloseConnections: true,
    requestTimeout: CLIENT_PATIENCE_MS,
    connectionTimeout: 4 * CLIENT_PATIENCE_MS,
    // A misspelt filter must be an error, not a list of everything.
    ajv: { customOptions: { removeAdditional: false } },
    schemaErrorFormatter: explainInvalid,
    frameworkErrors: (error, _request, reply) => answerError(error, reply.headers(SAFETY_HEADERS)),
  });
  app.server.maxConnections = MAX_CLIENTS;
  app.setErrorHandler<FastifyError>((error, _request, reply) => answerError(error, reply));
  app.setNotFoundHandler((_request, reply) => reply.code(404).send({ error: 'There is nothing at this address.' }));

  const doctor = new DoctorThread(settings.db);
  const findings = new FindingsCache((question) => doctor.examine(question));
  app.addHook('onClose', async () => {
    await doctor.close();
    recording.close();
  });

  guard(app, settings);
  addRoutes(app, { recording, findings, jaegerUrl: settings.jaegerUrl });
  void app.register(fastifyStatic, { root: PAGE, index: false, cacheControl: false });
  for (const view of VIEWS) app.get(view, (_request, reply) => reply.sendFile('index.html'));
  return app;
}

function answerError(error: FastifyError, reply: FastifyReply): void {
  void reply.code(error instanceof UsageError ? 400 : (error.statusCode ?? 500)).send({ error: error.message });
}
