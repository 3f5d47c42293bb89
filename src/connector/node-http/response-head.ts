import { ServerResponse, type IncomingMessage, type OutgoingHttpHeader } from 'node:http';
import { OK_LINE } from '../../http1/index.js';
import { HEADERS } from './node-slots.js';
import {
  forEachHeader,
  headFrom,
  HeaderStore,
  isPlainValue,
  keyOf,
  type HeaderList,
  type OutgoingHead,
} from './response-headers.js';

/** What Node's methods read and write besides the public API. */
interface NodeState {
  [HEADERS]: HeaderStore | null;
  _header: string | null;
  _hasBody: boolean;
  _contentLength: number | null;
  _removedConnection: boolean;
  _removedContLen: boolean;
  _removedTE: boolean;
  _implicitHeader(): void;
}

type Replaced =
  | 'setHeader'
  | 'writeHead'
  | 'write'
  | 'end'
  | 'addTrailers'
  | 'writeEarlyHints'
  | 'setTimeout'
  | 'cork'
  | 'uncork'
  | 'destroy';

/** Node's class, less the methods that ours replace without calling. */
interface NodeResponse extends NodeState, Omit<ServerResponse, Replaced> {
  setHeader(name: string, value: OutgoingHttpHeader): unknown;
  writeHead(status: number, reason?: string, headers?: HeaderList): unknown;
  write(...args: unknown[]): boolean;
  end(...args: unknown[]): unknown;
}
const NodeResponse = ServerResponse as unknown as new (req: IncomingMessage) => NodeResponse;

/**
 * The half of a response that builds its head. Node's own methods keep the headers, since middleware calls them
 * straight from the prototype. Express replaces a response's prototype with one that descends from Node's, so the
 * constructors copy each method of ours onto the instance.
 */
export class ResponseHeadBuilder extends NodeResponse {
  #head: OutgoingHead | undefined;

  constructor(req: IncomingMessage, keepAlive: boolean) {
    super(req);
    this.shouldKeepAlive = keepAlive;
    // Whether the client can take chunks is for the codec to say.
    this.useChunkedEncodingByDefault = true;
    const own = ResponseHeadBuilder.prototype as this;
    /* oxlint-disable typescript/unbound-method -- they stay methods */
    this.setHeader = own.setHeader;
    this.writeHead = own.writeHead;
    this._storeHeader = own._storeHeader;
    /* oxlint-enable typescript/unbound-method */
  }

  /** Middleware wraps `writeHead` to add headers at the last moment, so an implicit head goes through it too. */
  static settle(res: ResponseHeadBuilder): OutgoingHead {
    if (!res.#head) res._implicitHeader();
    if (!res.#head) ResponseHeadBuilder.prototype.writeHead.call(res, res.statusCode);
    return res.#head!;
  }

  override setHeader(name: string, value: OutgoingHttpHeader): this {
    const key = keyOf(name);
    // Node's setHeader is slower, so it gets only the calls that it may have to refuse.
    if (this._header || key === undefined || !isPlainValue(value)) super.setHeader(name, value);
    else (this[HEADERS] ??= new HeaderStore())[key] = [name, value];
    return this;
  }

  override writeHead(status: number, reason?: string | HeaderList, headers?: HeaderList): this {
    if (typeof reason !== 'string') [reason, headers] = [undefined, headers ?? reason];
    // A raw list that comes alone is not kept, as in node:http, and so stays in its order.
    const raw = Array.isArray(headers) && !this[HEADERS] ? headers : undefined;
    if (headers && !raw && !this._header) this.#merge(headers);
    if (status !== 200 || reason || this.statusMessage || this._header) {
      super.writeHead(status, reason || undefined, raw);
      return this;
    }
    // The commonest head needs none of Node's checks.
    this.statusCode = 200;
    this.statusMessage = 'OK';
    this._storeHeader(OK_LINE, raw ?? this[HEADERS]);
    return this;
  }

  /** Node's `writeHead` ends here, to have the head turned into text. */
  _storeHeader(statusLine: string, headers: HeaderStore | HeaderList | null | undefined): void {
    const head = headFrom(this.statusCode, this.statusMessage, headers, headers === this[HEADERS]);
    const framed = this.useChunkedEncodingByDefault;
    head.hasDate ||= !this.sendDate;
    head.closes = !this.shouldKeepAlive && head.connection === undefined;
    head.hidesConnection = this._removedConnection && head.connection === undefined;
    head.hidesLength = this._removedContLen || !framed;
    head.refusesChunks = (this._removedTE || !framed) && head.transferEncoding === undefined;
    // Node's `end` has measured a whole body by now, and its `write` holds a strict one to this.
    if (this._hasBody && !head.hidesLength && !head.wantsChunks) head.length ??= this._contentLength ?? undefined;
    this._contentLength = head.length ?? null;
    // The codec makes the chunks, so Node's `write` must not.
    this.chunkedEncoding = false;
    this._header = statusLine;
    this.#head = head;
  }

  /** Of a raw list, Node 20's `writeHead` would keep only the last header of each name. */
  #merge(list: HeaderList): void {
    if (!Array.isArray(list)) return forEachHeader(list, (name, value) => name && this.setHeader(name, value));
    forEachHeader(list, (name) => this.removeHeader(name));
    forEachHeader(list, (name, value) => this.appendHeader(name, value as string));
  }
}
