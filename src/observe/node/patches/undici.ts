// undici's channels serve Node's own copy and any from npm. Its classes are not exported by Node, so each is patched
// when an instance first shows itself.
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { dialOptions } from '../../../sockets/endpoints.js';
import { callSite } from '../caller.js';
import { chunkBytes, type NodeError, type NodeSocket } from '../internals.js';
import { closedClients, type UndiciConnection, type UndiciRequest } from '../outgoing/undici-connection.js';
import { Undici, type Connecting } from '../outgoing/undici.js';
import { newClassOf, observe, subscribe } from './wrap.js';

const net = process.getBuiltinModule('node:net');

const GLOBAL_DISPATCHERS = [1, 2].map((version) => Symbol.for(`undici.globalDispatcher.${version}`));

const DISPATCHER_FILE = /[\\/]undici[^\\/]*[\\/]lib[\\/](dispatcher[\\/])?dispatcher-base\.js$/;

type About<More = object> = { request: UndiciRequest } & More;

export function patchUndici(tracer: Tracer): Undici {
  const undici = new Undici(tracer);

  subscribe('undici:request:create', ({ request }: About) => {
    undici.created(request);
    patchCopyOf(request, undici);
  });
  const find = (signal: AbortSignal): AbortSignal => signal;
  observe(AbortSignal.prototype, 'addEventListener', { find, before: (signal) => undici.listening(signal) });
  observe(AbortSignal.prototype, 'dispatchEvent', {
    find,
    before: (signal) => signal.aborted && undici.aborted(signal),
  });
  subscribe('undici:client:beforeConnect', (message: Connecting) => undici.connecting(message));
  observe(net.Socket.prototype, 'connect', {
    find: (socket: NodeSocket) => socket,
    after: (socket, args: unknown[]) => undici.dialled(socket, dialOptions(args)),
  });
  subscribe('undici:client:connected', (message: Connecting & { socket: NodeSocket }) =>
    patchDispatchers(undici.connected(message, message.socket), undici),
  );
  subscribe(
    'undici:client:sendHeaders',
    ({ request, headers, socket }: About<{ headers: string; socket: NodeSocket }>) =>
      undici.sending(request, headers, socket),
  );
  subscribe('undici:request:bodySent', ({ request }: About) => undici.carrierOf(request)?.bodySent(request));
  subscribe(
    'undici:request:headers',
    ({ request, response }: About<{ response: { statusCode: number; headers: Buffer[] } }>) =>
      undici.carrierOf(request)?.responded(request, response.statusCode, response.headers),
  );
  subscribe('undici:request:trailers', ({ request }: About) => {
    undici.finished(request);
    undici.carrierOf(request)?.completed(request);
  });
  subscribe('undici:request:error', ({ request, error }: About<{ error: NodeError }>) => {
    undici.finished(request, error);
    undici.carrierOf(request)?.requestFailed(error);
  });
  return undici;
}

export const globalDispatchers = (): object[] =>
  GLOBAL_DISPATCHERS.flatMap((key) => (Reflect.get(globalThis, key) as object | undefined) ?? []);

/** Patches the classes of the copy of undici that made this request, unless that has been done. */
export function patchCopyOf(request: UndiciRequest, undici: Undici): void {
  const prototype = newClassOf(request, 'constructor');
  if (!prototype) return;
  patchRequests(prototype, undici);
  for (const dispatcher of [...globalDispatchers(), ...loadedDispatchers()]) patchDispatchers(dispatcher, undici);
}

/** Older versions publish neither body chunks nor upgrades. */
function patchRequests(prototype: object, undici: Undici): void {
  const find = (request: UndiciRequest): UndiciConnection | undefined => undici.carrierOf(request);
  observe(prototype, 'onBodySent', {
    find,
    before: (connection, [chunk]: unknown[], request) => connection.wrote(request, chunkBytes(chunk)),
  });
  // Version 8 renamed these three.
  observe(prototype, 'onConnect' in prototype ? 'onConnect' : 'onRequestStart', {
    find: (request: UndiciRequest) => request,
    after: (request) => undici.starting(request),
  });
  observe(prototype, 'onData' in prototype ? 'onData' : 'onResponseData', {
    find,
    before: (connection, [chunk]: unknown[]) => connection.received(chunkBytes(chunk)),
  });
  observe(prototype, 'onUpgrade' in prototype ? 'onUpgrade' : 'onRequestUpgrade', {
    find,
    before: (connection, [status, headers]: [number, Buffer[]], request) =>
      connection.responded(request, status, headers),
  });
}

/** A copy from npm would otherwise show itself only with its first connection, by when its first burst is queued. */
function loadedDispatchers(): object[] {
  const { cache } = process.getBuiltinModule('node:module').createRequire(import.meta.url);
  return Object.keys(cache)
    .filter((file) => DISPATCHER_FILE.test(file))
    .flatMap((file) => (cache[file]!.exports as { prototype?: object }).prototype ?? []);
}

/** No channel tells of a Pool's queue, or of who made a request that has waited in it. */
export function patchDispatchers(dispatcher: object | undefined, undici: Undici): void {
  // The class that Agent, Pool and Client share.
  const prototype = dispatcher && newClassOf(dispatcher, 'destroyed');
  if (!prototype) return;
  const find = (each: object): object => each;
  observe(prototype, 'dispatch', {
    find,
    before(each, [options, handler]: [UndiciRequest?, unknown?]) {
      if (options && typeof handler === 'object' && handler) undici.dispatching(each, options, handler);
    },
    after: () => undici.dispatched(),
  });
  for (const name of ['close', 'destroy']) {
    observe(prototype, name, {
      find,
      before(each) {
        closedClients.set(each, closedClients.get(each) ?? callSite());
        if (name === 'destroy') undici.destroying(each);
      },
    });
  }
  observe(prototype, 'emit', {
    find,
    before: (each, [event, , targets]: unknown[]) => undici.emitting(each, event, targets),
    after: (_, [event]) => undici.emitted(event),
  });
}
