// An OTLP receiver on loopback, for protobuf, JSON and gRPC. Its decoder shares no code with the exporters.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import type { AddressInfo, Socket } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';

type Values = Record<string, unknown>;

export interface Span {
  traceId: string;
  spanId: string;
  parentSpanId: string | undefined;
  name: string;
  kind: string;
  /** Epoch milliseconds. */
  start: number;
  end: number;
  attributes: Values;
  resource: Values;
  events: { name: string; at: number; attributes: Values }[];
  links: { traceId: string; spanId: string }[];
  status: { code: number; message?: string };
}

/** `hang` never answers. `rejected` is a partial success. */
export type Answer =
  'hang' | { status?: number; headers?: Record<string, string>; body?: string; trailers?: object; rejected?: number };

const KINDS = ['UNSPECIFIED', 'INTERNAL', 'SERVER', 'CLIENT'];

// From opentelemetry-proto: field number to name and type. A type that ends in [] repeats.
const MESSAGES: Record<string, Record<number, string>> = {
  Request: { 1: 'resourceSpans ResourceSpans[]' },
  ResourceSpans: { 1: 'resource Resource', 2: 'scopeSpans ScopeSpans[]' },
  Resource: { 1: 'attributes KeyValue[]' },
  ScopeSpans: { 2: 'spans Span[]' },
  Span: {
    1: 'traceId hex',
    2: 'spanId hex',
    4: 'parentSpanId hex',
    5: 'name text',
    6: 'kind int',
    7: 'startTimeUnixNano int',
    8: 'endTimeUnixNano int',
    9: 'attributes KeyValue[]',
    11: 'events Event[]',
    13: 'links Link[]',
    15: 'status Status',
  },
  Event: { 1: 'timeUnixNano int', 2: 'name text', 3: 'attributes KeyValue[]' },
  Link: { 1: 'traceId hex', 2: 'spanId hex' },
  Status: { 2: 'message text', 3: 'code int' },
  KeyValue: { 1: 'key text', 2: 'value AnyValue' },
  AnyValue: { 1: 'stringValue text', 2: 'boolValue int', 3: 'intValue int', 4: 'doubleValue double' },
};

function decode(bytes: Buffer, message: string) {
  const result = {};
  let at = 0;
  const take = (length: number) => bytes.subarray(at, (at += length));
  function varint() {
    let value = 0n;
    for (let shift = 0n; ; shift += 7n) {
      const byte = bytes.readUInt8(at++);
      value |= BigInt(byte & 127) << shift;
      if (byte < 128) return BigInt.asIntN(64, value);
    }
  }
  while (at < bytes.length) {
    const tag = Number(varint());
    const wireType = tag & 7;
    const raw = wireType === 0 ? varint() : take(wireType === 2 ? Number(varint()) : wireType === 1 ? 8 : 4);
    const [name, type] = MESSAGES[message][tag >> 3]?.split(' ') ?? [];
    if (!name) continue;
    if (typeof raw === 'bigint') result[name] = Number(raw);
    else if (type === 'int') result[name] = raw.readBigUInt64LE();
    else if (type === 'double') result[name] = raw.readDoubleLE();
    else if (type === 'hex' || type === 'text') result[name] = raw.toString(type === 'hex' ? 'hex' : 'utf8');
    else if (type.endsWith('[]')) (result[name] ??= []).push(decode(raw, type.slice(0, -2)));
    else result[name] = decode(raw, type);
  }
  return result;
}

/** A request's body in the shape of OTLP's JSON, whichever way it came. */
export function decodeRequest(headers: http.IncomingHttpHeaders, sent: Buffer) {
  const body = headers['content-encoding'] === 'gzip' ? gunzipSync(sent) : sent;
  return headers['content-type'] === 'application/json' ? JSON.parse(body.toString()) : decode(body, 'Request');
}

const millis = (nanos) => Number(BigInt(nanos) / 1000n) / 1000;

export function valuesOf(attributes = []): Values {
  const plain = ({ stringValue, boolValue, intValue, doubleValue }) =>
    stringValue ?? (boolValue === undefined ? Number(intValue ?? doubleValue) : Boolean(boolValue));
  return Object.fromEntries(attributes.map(({ key, value }) => [key, plain(value)]));
}

/** Flattens an export request. */
function spansOf({ resourceSpans }): Span[] {
  return resourceSpans.flatMap(({ resource, scopeSpans }) =>
    scopeSpans
      .flatMap((scope) => scope.spans)
      .map((span) => ({
        traceId: span.traceId,
        spanId: span.spanId,
        parentSpanId: span.parentSpanId || undefined,
        name: span.name,
        kind: KINDS[span.kind],
        start: millis(span.startTimeUnixNano),
        end: millis(span.endTimeUnixNano),
        attributes: valuesOf(span.attributes),
        resource: valuesOf(resource.attributes),
        events: (span.events ?? []).map(({ name, timeUnixNano, attributes }) => ({
          name,
          at: millis(timeUnixNano),
          attributes: valuesOf(attributes),
        })),
        links: (span.links ?? []).map(({ traceId, spanId }) => ({ traceId, spanId })),
        status: { code: 0, ...span.status },
      })),
  );
}

function partialSuccess(rejectedSpans: number, json: boolean): Buffer {
  const errorMessage = 'too old';
  if (json) return Buffer.from(JSON.stringify({ partialSuccess: { rejectedSpans: `${rejectedSpans}`, errorMessage } }));
  const fields = [0x08, rejectedSpans, 0x12, errorMessage.length, ...Buffer.from(errorMessage)];
  return Buffer.from([0x0a, fields.length, ...fields]);
}

function grpcFrame(message: Buffer): Buffer {
  return Buffer.concat([Buffer.from([0, 0, 0, 0, message.length]), message]);
}

/** Set `answer` at any time to make it misbehave. It keeps metrics only when they come as JSON. */
export async function startCollector({ grpc = false, port = 0 } = {}) {
  const sockets = new Set<Socket>();
  const server = grpc ? http2.createServer(receive) : http.createServer(receive);
  server.on('connection', (socket: Socket) => sockets.add(socket));
  await once(server.listen(port, '127.0.0.1'), 'listening');

  const collector = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    spans: [] as Span[],
    metrics: [],
    requests: [] as { path: string; headers: http.IncomingHttpHeaders; bytes: number; at: number }[],
    answer: {} as Answer,
    /** For the next requests, one each, ahead of `answer`. */
    answers: [] as Answer[],
    async stop() {
      for (const socket of sockets) socket.destroy();
      await new Promise((resolve) => server.close(resolve));
    },
  };

  async function receive(request, response) {
    const sent = await buffer(request).catch(() => undefined);
    if (!sent) return;
    const { url: path, headers } = request;
    collector.requests.push({ path, headers, bytes: sent.length, at: performance.now() });
    const answer = collector.answers.shift() ?? collector.answer;
    if (answer === 'hang') return;
    if (answer.trailers) response.addTrailers(answer.trailers);
    if (answer.status) return void response.writeHead(answer.status, answer.headers).end(answer.body);

    const json = headers['content-type'] === 'application/json';
    if (/trace/.test(path)) collector.spans.push(...spansOf(decodeRequest(headers, grpc ? sent.subarray(5) : sent)));
    else if (json) collector.metrics = decodeRequest(headers, sent).resourceMetrics[0].scopeMetrics[0].metrics;

    const reply = answer.rejected ? partialSuccess(answer.rejected, json) : Buffer.from(json ? '{}' : '');
    response.setHeader('content-type', headers['content-type']);
    if (grpc) response.addTrailers({ 'grpc-status': '0' });
    response.end(grpc ? grpcFrame(reply) : reply);
  }
  return collector;
}
