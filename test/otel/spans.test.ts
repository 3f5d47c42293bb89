import { expect, test } from 'vitest';
import { spanIdOf, traceIdOf } from '../../src/model/ids.js';
import { TRANSPORT_FACTS } from '../../src/model/transport.js';
import { startSink } from './harness.js';
import { connectionRecord, exchangeRecord, T0 } from './records.js';

const ID = connectionRecord().id;
const idsOf = (exchange) => ({ traceId: traceIdOf(ID, exchange), spanId: spanIdOf(traceIdOf(ID, exchange)) });
const CALLER = { traceId: 'ab'.repeat(16), spanId: 'cd'.repeat(8) };
const UNANSWERED = { status: null, committedAt: null, endedAt: null, decidedAt: null, outcome: 'unanswered' };

async function exported(exchangeChanges, connectionChanges = {}, env = {}, events = [], options = {}) {
  const { collector, sink } = await startSink(env, options);
  const [connection, exchange] = [connectionRecord(connectionChanges), exchangeRecord(exchangeChanges)];
  sink.exchangeFinished(connection, exchange, events);
  sink.connectionFinished(connection, [exchange], []);
  await sink.flush();
  return collector.spans;
}

test.each(['http/protobuf', 'http/json', 'grpc'])('a request and its connection arrive over %s', async (protocol) => {
  const [request, connection] = await exported(
    { path: '/orders/é?id=REDACTED', route: '/orders/:id' },
    {},
    { OTEL_EXPORTER_OTLP_PROTOCOL: protocol },
  );
  expect(request).toEqual({
    ...idsOf(1),
    parentSpanId: undefined,
    name: 'GET /orders/:id',
    kind: 'SERVER',
    start: T0 + 1,
    end: T0 + 4,
    attributes: {
      'conntrace.connection.id': ID,
      'conntrace.exchange': 1,
      'conntrace.outcome': 'answered',
      'http.request.method': 'GET',
      'http.response.status_code': 200,
      'http.route': '/orders/:id',
      'network.protocol.version': '1.1',
      'client.address': '10.0.0.7',
      'server.address': 'shop.example',
      'server.port': 8080,
      'url.scheme': 'http',
      'url.path': '/orders/é',
      'url.query': 'id=REDACTED',
      'user_agent.original': 'curl/8.5.0',
      'conntrace.format': '1',
      'conntrace.record.connection': `{"t":${T0},"src":"connector","c":{"p":51000},"s":{"a":"10.0.0.1","p":8080}}`,
      'conntrace.record.request': '{"t":1000,"p":250,"c":2000,"e":3000,"d":3000,"out":2}',
    },
    resource: expect.objectContaining({ 'service.name': 'shop' }),
    events: [
      { name: 'parse', at: T0 + 1.25, attributes: {} },
      { name: 'commit', at: T0 + 3, attributes: {} },
      { name: 'endRequest', at: T0 + 4, attributes: {} },
      { name: 'keepAlive', at: T0 + 4, attributes: { 'conntrace.keep_alive': 'persistent' } },
    ],
    links: [idsOf(0)],
    status: { code: 0 },
  });
  expect(connection).toMatchObject({
    ...idsOf(0),
    parentSpanId: undefined,
    start: T0,
    end: T0 + 5004,
    attributes: {
      'conntrace.connection.id': ID,
      'conntrace.close.cause': 'keep_alive_timeout',
      'conntrace.close.by': 'server',
      'conntrace.close.inferred': false,
      'conntrace.close.explanation': expect.stringContaining('keepAliveTimeout is 5 s'),
    },
    events: [{ name: 'accept' }, { name: 'close', attributes: { 'conntrace.limit': 5000 } }],
    links: [idsOf(1)],
    status: { code: 0 },
  });
});

test("a request continues its caller's trace, or is nested under its connection", async () => {
  const [continued] = await exported({ trace: { relation: 'parent', ...CALLER } });
  expect(continued).toMatchObject({ traceId: CALLER.traceId, parentSpanId: CALLER.spanId, links: [idsOf(0)] });
  const [nested, connection] = await exported({ nested: true });
  expect(nested).toMatchObject({ traceId: idsOf(0).traceId, parentSpanId: idsOf(0).spanId, links: [] });
  expect(connection.links).toEqual([]);
});

test("the application's own span is linked to, not repeated", async () => {
  expect(await exported({ trace: { relation: 'adopted', ...CALLER } })).toMatchObject([
    { name: 'connection', links: [CALLER] },
  ]);
});

test('what was not sampled is not sent', async () => {
  expect(await exported({ sampled: false }, { sampled: false })).toEqual([]);
});

test.each([
  ['server', 499, undefined],
  ['server', 500, '500'],
  ['client', 399, undefined],
  ['client', 400, '400'],
])('as a %s, status %i gives error.type %s', async (role, status, type) => {
  const [span] = await exported({ status }, { role });
  expect([span.kind, span.attributes['error.type'], span.status.code]).toEqual([
    role.toUpperCase(),
    type,
    type ? 2 : 0,
  ]);
});

test('a request that was cut short ends with its connection, and takes its cause', async () => {
  const ending = { ...connectionRecord().ending, cause: 'read_timeout', state: 'reading_body' };
  const timeout = { type: 'timeout', at: T0 + 5000, exchange: 1, facts: { setting: 'readTimeout' } };
  const [request, connection] = await exported(UNANSWERED, { ending }, {}, [timeout]);
  expect(request).toMatchObject({
    end: T0 + 5004,
    status: { code: 2 },
    attributes: { 'error.type': 'read_timeout' },
    events: [{ name: 'parse' }, { name: 'timeout', attributes: { 'conntrace.setting': 'readTimeout' } }],
  });
  expect(connection.status.code).toBe(2);
});

test('a request that its caller cancelled is no error', async () => {
  const ending = { ...connectionRecord().ending, cause: 'application_closed', by: 'client' };
  const [{ status, attributes }] = await exported({ ...UNANSWERED, outcome: 'cancelled' }, { role: 'client', ending });
  expect([status.code, attributes['error.type'], attributes['conntrace.outcome']]).toEqual([0, undefined, 'cancelled']);
});

test("a stream that was reset ends then, and does not take its connection's cause", async () => {
  const reset = {
    ...UNANSWERED,
    outcome: 'refused',
    streamId: 7,
    abortedAt: T0 + 9,
    facts: { code: 'REFUSED_STREAM' },
  };
  const [span] = await exported(reset);
  expect(span).toMatchObject({
    end: T0 + 9,
    status: { code: 2 },
    attributes: { 'error.type': 'REFUSED_STREAM', 'conntrace.outcome': 'refused', 'conntrace.stream_id': 7 },
    events: [{ name: 'parse' }, { name: 'abort', attributes: { 'conntrace.code': 'REFUSED_STREAM' } }],
  });
});

test("an outgoing request's span starts when its caller made it, and says where that time went", async () => {
  const queued = { calledAt: T0 - 900, queuedMs: 900, startedAt: T0 + 40, parsedAt: T0 + 40, endedAt: T0 + 50 };
  const transport = { host: 'api.test', lookupMs: 30, connectMs: 10 };
  const [request, connection] = await exported(queued, { role: 'client', transport });
  expect(request).toMatchObject({
    start: T0 - 900,
    attributes: { 'conntrace.spent.queue_ms': 900, 'conntrace.spent.lookup_ms': 30, 'conntrace.spent.connect_ms': 10 },
  });
  expect(request.events[0].name).toBe('queue');
  expect(connection.events.map(({ name }) => name)).toContain('lookup');
});

test("a connection's span has every transport fact", async () => {
  const transport = Object.fromEntries(TRANSPORT_FACTS.map((name, index) => [name, index + 0.5]));
  const attempts = [{ address: '::1', code: 'ECONNREFUSED', tookMs: 2 }];
  const [tcp, kernel] = [{ acceptQueue: { waiting: 3, limit: 2 } }, { state: 'ESTAB' }];
  const [, { attributes }] = await exported({}, { transport: { ...transport, attempts, tcp, kernel } });
  const names = Object.keys(attributes).filter((name) => name.startsWith('conntrace.transport.'));
  expect(names.map((name) => attributes[name])).toEqual(
    Object.values({
      ...transport,
      attempts: '::1 gave ECONNREFUSED after 2.0 ms',
      tcp: 'accept queue: 3 waiting, backlog 2',
      kernel: 'ESTAB',
    }),
  );
  expect(names).toContain('conntrace.transport.round_trip_ms');
});

test.each([
  [{}, 'connection: keep_alive_timeout'],
  [{ ending: { ...connectionRecord().ending, inferred: true } }, 'connection: probably keep_alive_timeout'],
  [{ ending: null, closedAt: null, wait: { state: 'in_handler', since: T0 } }, 'connection: open, in_handler'],
])('with the cause in the name, %j is called %j', async (connection, name) => {
  const spans = await exported({}, connection, {}, [], { causeInName: true });
  expect(spans.map((span) => span.name)).toEqual(['GET', name]);
});

test.each([
  ['PROPFIND', 'PROPFIND', 'PROPFIND'],
  ['GET', 'HTTP', '_OTHER'],
  ['purge', 'HTTP', '_OTHER'],
])('a list of known methods replaces the usual one: %s is named %s', async (method, name, attribute) => {
  const [span] = await exported({ method }, {}, { OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS: 'PURGE, PROPFIND' });
  expect([span.name, span.attributes['http.request.method']]).toEqual([name, attribute]);
});

test.each([
  ['client', 1],
  ['server', undefined],
])('as a %s, a request with a retry has the resend count %s', async (role, count) => {
  const [span] = await exported({}, { role }, {}, [{ type: 'retry', at: T0 + 2, exchange: 1, facts: {} }]);
  expect(span.attributes['http.request.resend_count']).toBe(count);
});

test('a stored AJP request claims no scheme, and does not pass the front server off as its client', async () => {
  const [{ attributes }] = await exported({ host: null }, { protocol: 'ajp/1.3' });
  expect([attributes['url.scheme'], attributes['client.address']]).toEqual([undefined, undefined]);
  expect(attributes['network.peer.address']).toBe('10.0.0.7');
});

test('a request whose records were dropped is not called a failure', async () => {
  const [request] = await exported({ endedAt: null, decidedAt: null, incomplete: true });
  expect(request).toMatchObject({ end: T0 + 3, status: { code: 0 }, attributes: { 'conntrace.incomplete': true } });
});

test('a connection that outlived its capture has no close', async () => {
  const wait = { state: 'idle_keep_alive', on: 'client', since: T0 + 4, exchange: null, deadline: null };
  const [, span] = await exported({}, { ending: null, closedAt: null, seenUntil: T0 + 900, wait });
  expect(span).toMatchObject({ end: T0 + 900, events: [{ name: 'accept' }] });
  expect(span.attributes['conntrace.waiting.state']).toBe('idle_keep_alive');
  expect(span.attributes).not.toHaveProperty('conntrace.close.cause');
});

test.each([
  [{ method: 'BREW' }, {}, { 'http.request.method': '_OTHER', 'http.request.method_original': 'BREW' }],
  [{ host: '[::1]' }, { tls: {} }, { 'server.address': '::1', 'server.port': 443, 'url.scheme': 'https' }],
  [{ host: 'me:secret@shop' }, {}, { 'server.address': '10.0.0.1', 'server.port': 8080 }],
  [{ path: 'http://me:secret@shop?a' }, {}, { 'url.path': '/', 'url.query': 'a' }],
  [{ path: 'http://me:secret@shop/a' }, { role: 'client' }, { 'url.full': 'http://shop/a' }],
  [{ host: null }, { role: 'client' }, { 'url.full': 'http://10.0.0.1:8080/orders/7' }],
  [
    { host: 'shop' },
    { role: 'client', protocol: 'ajp/1.3' },
    { 'url.full': 'ajp://10.0.0.1:8080/orders/7', 'server.port': 8080 },
  ],
])('%j on %j gives %j', async (exchange, connection, attributes) => {
  const [span] = await exported(exchange, connection);
  expect(span.attributes).toMatchObject(attributes);
  expect(JSON.stringify(span)).not.toContain('secret');
});

test('the standard variables hold, and the command line stays at home', async () => {
  const { collector, sink, finishExchanges } = await startSink({
    OTEL_RESOURCE_ATTRIBUTES: 'deployment.environment.name=test',
    OTEL_EXPORTER_OTLP_HEADERS: 'x-tenant=7',
    OTEL_EXPORTER_OTLP_COMPRESSION: 'gzip',
  });
  finishExchanges(1);
  await sink.flush();
  expect(collector.requests[0].headers).toMatchObject({
    'content-type': 'application/x-protobuf',
    'content-encoding': 'gzip',
    'x-tenant': '7',
  });
  const { resource } = collector.spans[0];
  expect(resource).toMatchObject({ 'deployment.environment.name': 'test', 'process.pid': process.pid });
  expect(Object.keys(resource).filter((key) => /command|cloud/.test(key))).toEqual([]);
});

test("a WebSocket's span has its close code, and its last frames as events", async () => {
  const websocket = {
    closedBy: 'server',
    client: { lastPongMs: 2 },
    server: { lastPingMs: 1, closeMs: 3, closeCode: 1009 },
  };
  const [, connection] = await exported({}, { websocket });
  expect(connection.attributes).toMatchObject({
    'conntrace.websocket.closed_by': 'server',
    'conntrace.websocket.close_code': 1009,
  });
  expect(connection.events.map(({ name }) => name).slice(0, 4)).toEqual(['accept', 'ping', 'pong', 'closeFrame']);
});

const CALL = { grpc: true, streamId: 1, version: '2', method: 'POST', path: '/shop.Orders/Get' };

test('a gRPC call has the name and the attributes of an RPC, and none of an HTTP request', async () => {
  const [{ name, attributes }] = await exported(CALL, { protocol: 'http/2' });
  expect(name).toBe('shop.Orders/Get');
  expect(attributes).toMatchObject({
    'rpc.system.name': 'grpc',
    'rpc.method': 'shop.Orders/Get',
    'rpc.response.status_code': 'OK',
    'network.protocol.version': '2',
    'server.address': 'shop.example',
  });
  expect(Object.keys(attributes).filter((key) => /^(http|url|error)\./.test(key))).toEqual([]);
});

const CUT_SHORT = { ...UNANSWERED, abortedAt: T0 + 3 };
const CANCEL = { by: 'client', code: 'CANCEL' };

test.each([
  ['server', { facts: { grpcStatus: 5 } }, 'shop.Orders/Get', 'NOT_FOUND', undefined],
  ['client', { facts: { grpcStatus: 5 } }, 'shop.Orders/Get', 'NOT_FOUND', 'NOT_FOUND'],
  ['server', { facts: { grpcStatus: 12 } }, 'grpc', 'UNIMPLEMENTED', 'UNIMPLEMENTED'],
  [
    'server',
    { ...CUT_SHORT, outcome: 'cancelled', facts: { reset: CANCEL } },
    'shop.Orders/Get',
    'CANCELLED',
    undefined,
  ],
  [
    'client',
    { ...CUT_SHORT, facts: { reset: CANCEL, setting: 'grpc-timeout' } },
    'shop.Orders/Get',
    'DEADLINE_EXCEEDED',
    'DEADLINE_EXCEEDED',
  ],
])('at the %s, a gRPC call with %j is named and judged by the conventions', async (role, changes, ...expected) => {
  const [{ name, attributes }] = await exported({ ...CALL, ...changes }, { role, protocol: 'http/2' });
  expect([name, attributes['rpc.response.status_code'], attributes['error.type']]).toEqual(expected);
});
