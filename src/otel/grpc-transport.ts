import { convertLegacyOtlpGrpcOptions, createOtlpGrpcExportDelegate } from '@opentelemetry/otlp-grpc-exporter-base';
import { ProtobufTraceSerializer, type IExportTraceServiceResponse } from '@opentelemetry/otlp-transformer';
import { messageOf } from '../model/errors.js';
import { grpcCode, grpcStatusName } from '../model/grpc.js';
import { describeFailure, timedOut, type Answer, type Failure, type Transport } from './transport.js';
import type { Destination } from './wanted.js';

const METHOD = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';
const DEADLINE_EXCEEDED = grpcCode('DEADLINE_EXCEEDED');
/** Retryable only when the collector says when it will have room again. */
const RESOURCE_EXHAUSTED = grpcCode('RESOURCE_EXHAUSTED');
/** From OTLP's table. */
const RETRYABLE = new Set(
  (['CANCELLED', 'ABORTED', 'OUT_OF_RANGE', 'UNAVAILABLE', 'DATA_LOSS'] as const).map(grpcCode),
);

interface GrpcError {
  code?: unknown;
  metadata?: { get(name: string): unknown[] };
}

export function openTransport({ url }: Destination, limitMs: number): Transport {
  const config = convertLegacyOtlpGrpcOptions({ url, concurrencyLimit: Infinity }, 'TRACES');
  const timeoutMs = Math.min(config.timeoutMillis, limitMs);
  // The delegate passes on no response, but decodes each one just before it calls back.
  let response: IExportTraceServiceResponse = {};
  const serializer = {
    serializeRequest: (body: Uint8Array) => body,
    deserializeResponse: (bytes: Uint8Array) => (response = ProtobufTraceSerializer.deserializeResponse(bytes)),
  };
  const delegate = createOtlpGrpcExportDelegate(
    { ...config, timeoutMillis: timeoutMs },
    serializer,
    'otlp_grpc_span_exporter',
    { name: 'span', countItems: () => 0 },
    undefined,
    'TraceExportService',
    METHOD,
  );

  const post = (body: Uint8Array): Promise<Answer> =>
    new Promise<Answer>((resolve) => {
      delegate.export(body, ({ error }) => {
        resolve(error ? failureOf(error, timeoutMs) : { response });
        response = {};
      });
    }).catch((error: unknown) => failureOf(error, timeoutMs));
  return { timeoutMs, post, close: () => void delegate.shutdown() };
}

function failureOf(error: unknown, timeoutMs: number): Failure {
  const { code, metadata } = error as GrpcError;
  if (code === DEADLINE_EXCEEDED) return timedOut(timeoutMs);
  const pauseMs = retryDelayMs(metadata?.get('grpc-status-details-bin')[0]);
  const retryable = code === RESOURCE_EXHAUSTED ? pauseMs !== undefined : RETRYABLE.has(Number(code));
  if (!retryable) return { trouble: describeFailure(error), retryable: false };
  // Not the whole message, which changes with each attempt.
  const systemCode = /\bE(?:CONN|HOST|NET|NOT)[A-Z]+/.exec(messageOf(error))?.[0];
  const trouble = systemCode
    ? `could not be reached (${systemCode})`
    : `is overloaded or unavailable (gRPC ${grpcStatusName(Number(code))})`;
  return { trouble, retryable: true, pauseMs };
}

/** From the RetryInfo among the details (field 3) of a google.rpc.Status. */
function retryDelayMs(status: unknown): number | undefined {
  for (const detail of fieldsOf(status, 3)) {
    if (!String(fieldsOf(detail, 1)[0]).endsWith('/google.rpc.RetryInfo')) continue;
    const [delay] = fieldsOf(fieldsOf(detail, 2)[0], 1);
    return Number(fieldsOf(delay, 1)[0] ?? 0) * 1000 + Number(fieldsOf(delay, 2)[0] ?? 0) / 1e6;
  }
  return undefined;
}

/**
 * The values of one field of a protobuf message. It reads only whole numbers and bytes, which is all that a Status has.
 */
function fieldsOf(message: unknown, wanted: number): (number | Buffer)[] {
  if (!Buffer.isBuffer(message)) return [];
  let at = 0;
  const varint = (): number => {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = message[at++] ?? 0;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  };
  const values: (number | Buffer)[] = [];
  while (at < message.length) {
    const tag = varint();
    const number = varint();
    const value = tag % 8 === 2 ? message.subarray(at, (at += number)) : number;
    if (tag >> 3 === wanted) values.push(value);
  }
  return values;
}
