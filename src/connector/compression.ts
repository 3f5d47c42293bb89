import { constants, createGzip, gzipSync, type Gzip } from 'node:zlib';
import { hasToken, headerValue, statusHasBody, tokensOf } from '../http1/index.js';
import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import type { ConnectorSettings } from './options.js';
import { byteLength, withoutHeader } from './reply.js';
import type { Request } from './node-http/request.js';
import { Response, type Chunk, type ResponseSink } from './node-http/response.js';
import type { OutgoingHead } from './node-http/response-headers.js';

/** A whole body up to this size is compressed on the spot, in about a millisecond, and so keeps a Content-Length. */
const MAX_SYNC_BYTES = 32_768;

interface Target extends ResponseSink {
  readonly req: Request;
  readonly res: Response;
  cut(cause: CloseCause, facts?: Facts): void;
}

/** Stands between a response and its exchange, and gzips the body if the settings, the request and the head allow. */
export class Compressor implements ResponseSink {
  readonly #target: Target;
  readonly #settings: ConnectorSettings;
  #decided = false;
  #gzip: Gzip | undefined;
  #declared: number | undefined;
  #bytes = 0;
  #pending = 0;
  #flushDue = false;
  #trailers: readonly string[] = [];

  constructor(target: Target, settings: ConnectorSettings) {
    this.#target = target;
    this.#settings = settings;
  }

  /** Leaves this response as it is. */
  bypass(): void {
    this.#decided = true;
  }

  /** The connection has room again. False if the response is not being compressed. */
  resume(): boolean {
    return this.#gzip?.resume() !== undefined;
  }

  write(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined): boolean {
    if (this.#choose(head, head.length) && this.#target.req.method !== 'HEAD') this.#start(head);
    const gzip = this.#gzip;
    if (!gzip) return this.#target.write(head, chunk, encoding);
    this.#bytes += byteLength(chunk, encoding);
    this.#pending++;
    this.#flushSoon(gzip);
    return gzip.write(chunk, encoding ?? 'utf8', () => --this.#pending === 0 && Response.drained(this.#target.res));
  }

  end(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined, trailers: readonly string[]): void {
    const target = this.#target;
    const length = byteLength(chunk, encoding);
    const isHead = target.req.method === 'HEAD';
    // A body that differs from its Content-Length is not compressed, so that the exchange finds the mismatch.
    if (!isHead && (head.length ?? length) !== length) this.bypass();
    if (this.#choose(head, head.length ?? length)) {
      if (isHead) chunk = '';
      else if (length > MAX_SYNC_BYTES) this.#start(head);
      else chunk = gzipSync(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk);
    }
    if (!this.#gzip) return target.end(head, chunk, encoding, trailers);

    const [declared, actual] = [this.#declared, this.#bytes + length];
    if (declared !== undefined && declared !== actual) {
      return target.cut('invalid_response', { mismatch: { side: 'server', declared, actual } });
    }
    this.#trailers = trailers;
    this.#gzip.end(chunk, encoding ?? 'utf8');
  }

  interim(status: number, fields: readonly string[]): void {
    this.#target.interim(status, fields);
  }

  destroy(facts: Facts): void {
    this.#target.destroy(facts);
  }

  /** True once at most: when the head has just been changed to announce gzip. */
  #choose(head: OutgoingHead, length: number | undefined): boolean {
    if (this.#decided) return false;
    this.#decided = true;
    const { compression, noCompressionUserAgents } = this.#settings;
    if (!mayTransform(head) || (compression !== 'force' && !isWorthIt(head, length, this.#settings))) return false;
    addVary(head);
    const { headers, httpVersion } = this.#target.req;
    if (httpVersion === '0.9' || !acceptsGzip(String(headers['accept-encoding'] ?? ''))) return false;
    if (compression !== 'force' && noCompressionUserAgents?.test(headers['user-agent'] ?? '')) return false;
    head.fields.push('Content-Encoding', 'gzip');
    this.#declared = head.length;
    head.length = undefined;
    return true;
  }

  #start(head: OutgoingHead): void {
    const target = this.#target;
    const gzip = (this.#gzip = createGzip());
    target.write(head, '', undefined);
    gzip.on('data', (piece: Buffer) => target.res.destroyed || target.write(head, piece, undefined) || gzip.pause());
    gzip.on('end', () => target.res.destroyed || target.end(head, '', undefined, this.#trailers));
    gzip.on('error', (error) => target.res.destroy(error));
    target.res.once('close', () => gzip.destroy());
  }

  /** What a handler has written must reach the client without waiting for more: it may be an event. */
  #flushSoon(gzip: Gzip): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    process.nextTick(() => {
      this.#flushDue = false;
      if (gzip.writable) gzip.flush(constants.Z_SYNC_FLUSH);
    });
  }
}

/** A strong ETag and a range both vouch for the exact bytes. */
function mayTransform({ status, fields, transferEncoding }: OutgoingHead): boolean {
  if (!statusHasBody(status) || status === 205 || status === 206) return false;
  if (headerValue(fields, 'content-encoding') !== undefined) return false;
  if (transferEncoding !== undefined && transferEncoding.toLowerCase() !== 'chunked') return false;
  if (hasToken(headerValue(fields, 'cache-control'), 'no-transform')) return false;
  return headerValue(fields, 'etag')?.startsWith('W/') ?? true;
}

function isWorthIt({ fields }: OutgoingHead, length: number | undefined, settings: ConnectorSettings): boolean {
  if (length !== undefined && length < settings.compressionMinSize) return false;
  const type = (headerValue(fields, 'content-type') ?? '').split(';', 1)[0]!.trim().toLowerCase();
  return settings.compressibleMimeType.some((each) => each === type || each === `${type.split('/', 1)[0]}/*`);
}

function addVary(head: OutgoingHead): void {
  const values = head.fields.filter((_, at) => at % 2 === 1 && head.fields[at - 1]!.toLowerCase() === 'vary');
  if (values.some((value) => hasToken(value, '*') || hasToken(value, 'accept-encoding'))) return;
  head.fields = [...withoutHeader(head.fields, 'vary'), 'Vary', [...values, 'Accept-Encoding'].join(', ')];
}

function acceptsGzip(acceptEncoding: string): boolean {
  const offer = tokensOf(acceptEncoding).find((coding) => /^gzip\s*(?:;|$)/.test(coding));
  return offer !== undefined && !/;\s*q=0(?:\.0*)?$/.test(offer);
}
