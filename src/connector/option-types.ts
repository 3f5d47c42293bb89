import type { TlsOptions } from 'node:tls';
import type { Recorder } from '../recorder/recorder.js';

/** Milliseconds, or text such as `1.5s`. -1 and 0 are no limit. */
type Duration = number | string;
/** Bytes, or text such as `8KB`. -1 is no limit. */
type Size = number | string;
type Pattern = RegExp | string;
/** An array, or text with commas. */
type List<T> = readonly T[] | string;

/** What HTTP and AJP servers both take. */
export interface ConnectorOptions {
  /** Without one, nothing is recorded. */
  recorder?: Recorder;
  /** For the first byte, the whole head, and each stalled read or write. Default: 60 s; none for AJP. */
  connectionTimeout?: Duration;
  /** How long a connection may stay half closed. Default: 5 s. */
  halfCloseTimeout?: Duration;
  /** Idle time between requests. Default: `connectionTimeout`. */
  keepAliveTimeout?: Duration;
  /** 1 turns keep-alive off, and -1 is no limit. Default: 100. */
  maxKeepAliveRequests?: number;
  /** Statuses after which the connection closes. Default: 400, 408, 411, 413, 414, 500, 501, 503. */
  dropOnStatus?: List<number>;
  /** False gives stalled request bodies `connectionUploadTimeout`. Default: true. */
  disableUploadTimeout?: boolean;
  /** Default: 5 min. */
  connectionUploadTimeout?: Duration;
  /** The handler's time to end its response. Default: none. */
  asyncTimeout?: Duration;
  /** How long `close()` waits for busy connections. Default: no limit. */
  drainTimeout?: Duration;
  /** Default: 100. */
  maxHeaderCount?: number;
  /** Unread request body that is discarded to keep the connection. Default: 2 MiB; no limit for AJP, which never fetches it. */
  maxSwallowSize?: Size;
  /** The Server header. */
  server?: string;
  /** One more is closed and recorded. Default: 8192. */
  maxConnections?: number;
  /** The listen backlog. Default: 100. */
  acceptCount?: number;
  /** Default: true. */
  tcpNoDelay?: boolean;
  /** 0 closes with RST. Default: -1. */
  connectionLinger?: number;
  /** When the port is taken, tries the next ones up to this. */
  maxPort?: number;
}

export interface ServerOptions extends ConnectorOptions {
  /** Serves HTTP/2 as well, by ALPN and by prior knowledge. Default: false. */
  http2?: boolean;
  /** Requests at once on an HTTP/2 connection. Default: 100. */
  maxConcurrentStreams?: number;
  /** Answers `Connection: keep-alive` with `Keep-Alive: timeout=N`. Default: true. */
  useKeepAliveResponseHeader?: boolean;
  /** A request's head, with its first line. Default: 8192. */
  maxHttpHeaderSize?: Size;
  /** All the chunk extensions of one body. Default: 8192. */
  maxExtensionSize?: Size;
  /** Default: 8192. */
  maxTrailerSize?: Size;
  /** The request trailers that reach the handler; `*` is all. Default: none. */
  allowedTrailerHeaders?: List<string>;
  /** When `100 Continue` is sent. Default: `immediately`. */
  continueResponseTiming?: 'immediately' | 'onRead';
  /** User agents that get HTTP/1.0 treatment and no keep-alive. */
  restrictedUserAgents?: Pattern;
  /** gzip. `force` ignores the size, the type and the user agent. Default: `off`. */
  compression?: 'off' | 'on' | 'force';
  /** Default: 2048. */
  compressionMinSize?: Size;
  /** Default: text, JSON, XML and JavaScript types. */
  compressibleMimeType?: List<string>;
  noCompressionUserAgents?: Pattern;
  /** Node's TLS options. */
  tls?: TlsOptions;
  /** Request body that is kept while `requestClientCertificate` renegotiates. Default: 4096. */
  maxSavePostSize?: Size;
}

export interface AjpServerOptions extends ConnectorOptions {
  /** What the front server must send with each request. */
  secret?: string;
  /** Default: true. */
  secretRequired?: boolean;
  /** Must equal the front server's. Default: 8192. */
  packetSize?: Size;
  /** The request attributes that are accepted beside the standard ones. */
  allowedRequestAttributesPattern?: Pattern;
}
