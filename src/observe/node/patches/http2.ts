// node:http2 exports neither its sessions' classes nor its streams', so each is patched when an instance first shows itself.
import type { ClientHttp2Stream, Http2Session, Http2Stream, IncomingHttpHeaders } from 'node:http2';
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { nativeOf, NO_ERROR } from '../../../sockets/http2.js';
import { workFor, workForNobody } from '../context.js';
import { guarded } from '../fault.js';
import { ClientSession, stillConnecting, type HeaderList } from '../http2/client.js';
import { fieldIn, fieldsOf, type Fields } from '../http2/heads.js';
import { ObservedSession } from '../http2/session.js';
import { observedStream, type ObservedStream } from '../http2/stream.js';
import { bySymbol, type NodeError, type NodeSocket } from '../internals.js';
import { observedSockets, type ObservedSocket } from '../observed-socket.js';
import { recordNow } from '../raw/claims.js';
import { resetOnDetach } from './undo.js';
import { newClassOf, observe, subscribe, type Call } from './wrap.js';

const net = process.getBuiltinModule('node:net');

const SERVER_SESSION = 0;
const NO_BODY = 1;

/** By session, and with `--propagate` by a client's native handle too. */
let sessions = new WeakMap<object, ObservedSession>();

const sessionOf = (session: object): ObservedSession | undefined => sessions.get(session);

function clientOf(session: object | undefined): ClientSession | undefined {
  const observed = session && sessions.get(session);
  return observed instanceof ClientSession ? observed : undefined;
}

export function patchHttp2(tracer: Tracer): void {
  // Every session's constructor calls this, however the session came about and whoever holds a copy of `connect`.
  observe(net.Socket.prototype, 'setNoDelay', {
    find: (socket: NodeSocket) => sessionOn(socket),
    before(session, _, socket) {
      const observed = observedSockets.get(socket) ?? recordNow(socket);
      if (observed) watch(tracer, observed, session);
    },
  });
  type Routed = { request: { raw: { stream?: object } }; route: { url?: string } };
  subscribe('tracing:fastify.request.handler:start', ({ request, route }: Routed) => {
    if (route.url !== undefined) observedStream(request.raw.stream)?.trace.exchange.route(route.url);
  });
  tracer.beforeExit.add(guarded(() => stillConnecting.forEach((session) => session.recordWaiting())));
}

/** Follows the session that is already open on a socket, if there is one. Its open streams have no method or path. */
export function adoptSession(tracer: Tracer, socket: ObservedSocket): boolean {
  const session = sessionOn(socket.socket);
  const observed = session && watch(tracer, socket, session);
  if (!observed) return false;
  const streams = bySymbol<{ streams: Map<number, Http2Stream> }>(session, 'state')?.streams.values() ?? [];
  for (const { stream } of observed.adopt(streams)) patchStreams(stream);
  return true;
}

/**
 * Some versions of Node keep the session under the key "undefined", since they fail to import the symbol that they
 * mean.
 */
function sessionOn(socket: NodeSocket): Http2Session | undefined {
  const session = (Reflect.get(socket, 'undefined') ?? bySymbol(socket, 'kBoundSession')) as Http2Session | undefined;
  return typeof session?.goaway === 'function' ? session : undefined;
}

function watch(tracer: Tracer, socket: ObservedSocket, session: Http2Session): ObservedSession | undefined {
  const serving = session.type === SERVER_SESSION;
  // A reverse tunnel serves on a socket that it has dialled, and stays a plain socket.
  if (socket.user || socket.trace.closed || serving !== (socket.side === 'server')) return undefined;
  const observed = new (serving ? ObservedSession : ClientSession)(tracer, socket, session);
  sessions.set(session, observed);
  patchSessions(session);
  if (!serving) patchClientSessions(tracer, session);
  return observed;
}

function patchSessions(session: Http2Session): void {
  const prototype = newClassOf(session, 'goaway');
  if (!prototype) return;
  observe(prototype, 'emit', {
    find: sessionOf,
    before(observed, [event, first, second, third, fourth]: unknown[]) {
      if (event === 'stream') accept(observed, first as Http2Stream, fourth as Fields);
      else observed.emitting(event, first, second, third);
    },
    around: ({ side }, original, self, args) =>
      callFor(
        args[0] === 'stream' && side === 'server' ? observedStream(args[1] as object) : undefined,
        original,
        self,
        args,
      ),
    after: (observed, [event]) => event === 'goaway' && observed.emitted(),
  });
  observe(prototype, 'setTimeout', { find: sessionOf, after: (observed) => observed.timerSet() });
  observe(prototype, 'goaway', {
    find: sessionOf,
    after: (observed, [code = NO_ERROR, last = 0, debug]: [number?, number?, ArrayBufferView?]) =>
      observed.sentGoaway(code, last, debug && new Uint8Array(debug.buffer, debug.byteOffset, debug.byteLength)),
  });
  observe(prototype, 'destroy', {
    find: sessionOf,
    before: (observed, [reason, code]: unknown[]) => observed.destroying(reason, code),
  });
  observe(prototype, 'ping', {
    find: sessionOf,
    before: (observed, args: unknown[]) => precede(args, (error) => error || observed.pingAnswered()),
    after: (observed, _args, _self, sent) => sent && observed.pinged(),
  });
}

function patchClientSessions(tracer: Tracer, session: Http2Session): void {
  const prototype = newClassOf(session, 'request');
  if (!prototype) return;
  observe(prototype, 'request', {
    find: clientOf,
    before(observed, [headers]: unknown[]) {
      observed.requesting(headers);
      if (tracer.propagate) stampHeads(observed);
    },
    after(observed, _args, _self, stream) {
      patchStreams(stream as Http2Stream);
      observed.requested(stream as ClientHttp2Stream);
    },
  });
  if (!tracer.propagate) return;
  // Node sends the requests that have waited at this event.
  observe(prototype, 'emit', {
    find: clientOf,
    before: (observed, [event]: unknown[]) => event === 'connect' && stampHeads(observed),
  });
}

function stampHeads(observed: ClientSession): void {
  const handle = nativeOf(observed.session);
  if (!handle || sessions.has(handle)) return;
  sessions.set(handle, observed);
  const prototype = newClassOf(handle, 'request');
  if (!prototype) return;
  observe(prototype, 'request', {
    find: clientOf,
    before(client, args: [HeaderList, number]) {
      if (typeof args[0][0] === 'string') args[0] = client.stamp(args[0], (args[1] & NO_BODY) !== 0);
    },
  });
}

function accept(session: ObservedSession, stream: Http2Stream, fields: Fields): void {
  patchStreams(stream);
  session.accept(stream, fields, stream.endAfterHeaders);
}

/** The class of the last stream that was patched, which spares the next the search for its prototypes. */
let patchedClass: unknown;

resetOnDetach(() => {
  patchedClass = undefined;
  sessions = new WeakMap();
  stillConnecting.clear();
});

function patchStreams(stream: Http2Stream): void {
  if (stream.constructor === patchedClass) return;
  patchedClass = stream.constructor;
  const shared = newClassOf(stream, 'sendTrailers');
  if (shared) patchEitherEnd(shared);
  const serving = newClassOf(stream, 'respond');
  if (serving) patchResponding(serving);
}

function patchEitherEnd(prototype: object): void {
  const find = observedStream;
  observe(prototype, 'emit', {
    find,
    before: (observed, args: [unknown, IncomingHttpHeaders, number]) => observed.emitting(args[0], args[1], args[2]),
    // A request's 'data' and 'end' listeners work for it too, and gRPC's handlers are called from them.
    around: (observed, original, self, args) =>
      observed.disowned
        ? workForNobody(() => original.apply(self, args))
        : callFor(
            observed.serving && (args[0] === 'data' || args[0] === 'end') ? observed : undefined,
            original,
            self,
            args,
          ),
  });
  observe(prototype, 'push', {
    find,
    before: (observed, args: unknown[]) => args[0] === null && observed.peerEnding(),
  });
  observe(prototype, 'setTimeout', { find, after: (observed) => observed.timerSet() });
  observe(prototype, 'sendTrailers', { find, after: (observed) => observed.sentTrailers() });
  // A write sends the head if the application has not.
  for (const name of ['_write', '_writev'])
    observe(prototype, name, { find, after: (observed) => observed.responded() });
  observe(prototype, 'close', {
    find,
    before: (observed, [code]: [number?]) => observed.closing(code),
    after: (observed) => observed.closed(),
  });
  observe(prototype, 'destroy', {
    find: (stream: Http2Stream) => find(stream) ?? (stream.pending ? clientOf(stream.session) : undefined),
    before(watcher, [error]: unknown[], stream) {
      if (watcher instanceof ClientSession) watcher.withdrawing(stream as ClientHttp2Stream, errorIn(error));
      else watcher.destroying();
    },
    after: (watcher, [error]) => watcher instanceof ClientSession || watcher.destroyed(errorIn(error)),
  });
  // A client's stream is corked until it has an id, so `uncork` shows that it has been sent.
  observe(prototype, 'uncork', {
    find: (stream: ClientHttp2Stream) => (find(stream) || stream.pending ? undefined : clientOf(stream.session)),
    before: (client, _, stream) => client.sent(stream),
  });
}

const errorIn = (given: unknown): NodeError | undefined => (given instanceof Error ? given : undefined);

function patchResponding(prototype: object): void {
  type Options = Parameters<ObservedStream['responded']>[0];
  const find = observedStream;
  observe(prototype, 'respond', { find, after: (observed, args: [unknown, Options]) => observed.responded(args[1]) });
  observe(prototype, 'additionalHeaders', {
    find,
    after: ({ trace }, [headers]: [object?]) => fieldIn(headers, ':status') === '100' && trace.respond(100),
  });
  observe(prototype, 'pushStream', {
    find: (stream: Http2Stream) => stream.session && sessionOf(stream.session),
    before: (session, args: unknown[]) =>
      precede(args, (error, stream, headers) => error || accept(session, stream as Http2Stream, fieldsOf(headers))),
  });
}

const apply = (call: { original: Call; self: unknown }, args: unknown[]): unknown =>
  call.original.apply(call.self, args);

function callFor(stream: ObservedStream | undefined, original: Call, self: unknown, args: unknown[]): unknown {
  return stream ? workFor(stream.trace.exchange, apply, { original, self }, args) : original.apply(self, args);
}

/** Has `first` hear whatever the callback among `args` is told. */
function precede(args: unknown[], first: (...told: unknown[]) => unknown): void {
  const at = args.findIndex((each) => typeof each === 'function');
  if (at === -1) return;
  const [callback, hear] = [args[at] as Call, guarded(first)];
  args[at] = function (this: unknown, ...told: unknown[]) {
    hear(...told);
    return callback.apply(this, told);
  };
}
