// The few fields that are read from a stream's header blocks.
import type { StreamInfo } from '../../../recorder/trace/tracer.js';
import { rawHeader, toLength } from '../internals.js';

/** `[name, value, ...]`. */
export type Fields = readonly string[];

/** From what an application hands to Node: an object with names in any case, or in newer versions a list. */
export function fieldsOf(headers: unknown): Fields {
  if (Array.isArray(headers)) return headers.map(String);
  const fields: string[] = [];
  if (typeof headers !== 'object' || !headers) return fields;
  for (const name of Object.keys(headers)) {
    const value = (headers as Record<string, string | number | undefined>)[name];
    if (value !== undefined) fields.push(name, String(value));
  }
  return fields;
}

/** `name` is in lower case, as nearly every application writes it. */
export function fieldIn(headers: object | undefined, name: string): string | undefined {
  const value = (headers as Record<string, string | number | undefined> | undefined)?.[name];
  return value === undefined ? rawHeader(fieldsOf(headers), name) : String(value);
}

/** A client may leave out the method and the path, which Node then fills in. */
export function requestIn(fields: Fields, streamId: number, ended: boolean, forSpan: boolean): StreamInfo {
  const method = rawHeader(fields, ':method') ?? 'GET';
  return {
    streamId,
    ended,
    method,
    target: rawHeader(fields, ':path') ?? (method === 'CONNECT' ? rawHeader(fields, ':authority') : undefined) ?? '/',
    contentLength: toLength(rawHeader(fields, 'content-length')),
    contentType: rawHeader(fields, 'content-type'),
    grpcTimeout: rawHeader(fields, 'grpc-timeout'),
    traceparent: rawHeader(fields, 'traceparent'),
    headers: fields,
    host: forSpan ? rawHeader(fields, ':authority') : undefined,
    userAgent: forSpan ? rawHeader(fields, 'user-agent') : undefined,
  };
}
