// A gRPC call by OpenTelemetry's RPC conventions.
import type { Attributes } from '@opentelemetry/api';
import { grpcStatusOf } from '../lifecycle/index.js';
import { grpcCallOf, grpcStatusName } from '../model/grpc.js';
import type { ExchangeRecord } from '../model/records.js';
import type { Role } from '../model/terms.js';
import { present } from './attributes.js';

/** The statuses that are a server's own fault. To a client, every one but OK is an error. */
const SERVER_ERRORS = new Set([
  'UNKNOWN',
  'DEADLINE_EXCEEDED',
  'UNIMPLEMENTED',
  'INTERNAL',
  'UNAVAILABLE',
  'DATA_LOSS',
]);

export interface RpcSpan {
  name: string;
  attributes: Attributes;
  errorType: string | undefined;
}

/**
 * `http` are the attributes that it would have as a plain request. HTTP's own are left out, or back ends would take it
 * for one.
 */
export function asRpc(role: Role, exchange: ExchangeRecord, http: Attributes): RpcSpan {
  const { service, method } = grpcCallOf(exchange)!;
  const code = grpcStatusOf(exchange);
  const status = code === undefined ? undefined : grpcStatusName(code);
  const called = service && `${service}/${method}`;
  // A client can make up any method, and names must stay few.
  const known = role !== 'client' && status === 'UNIMPLEMENTED' ? null : called;
  const attributes = {
    ...Object.fromEntries(Object.entries(http).filter(([name]) => !/^(http|url)\./.test(name))),
    ...present({
      'rpc.system.name': 'grpc',
      'rpc.method': known ?? '_OTHER',
      'rpc.method_original': known ? null : called,
      'rpc.response.status_code': status,
      // The conventions' earlier names, by which many back ends still go.
      'rpc.system': 'grpc',
      'rpc.service': known && service,
      'rpc.grpc.status_code': code,
    }),
  };
  const isError = !!code && (role === 'client' || SERVER_ERRORS.has(status!));
  return { name: known ?? 'grpc', attributes, errorType: isError ? status : undefined };
}
