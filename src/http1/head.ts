import type { ParseError } from './parse-error.js';

/** No parser here gives `2.0`: it is for a head that has been made from HTTP/2's fields. */
export type HttpVersion = '0.9' | '1.0' | '1.1' | '2.0';

/** From HTTP/1.1 on, a client names its host, and understands interim responses and trailers. */
export const isModern = (version: HttpVersion): boolean => version === '1.1' || version === '2.0';

const joined = (list: string | undefined, value: string): string => (list === undefined ? value : `${list}, ${value}`);

/** A head's fields, with those that steer the connection picked out. A header that repeats is joined by commas. */
export class Head {
  /** `[name, value, ...]`, as sent. */
  readonly rawHeaders: string[] = [];
  /** Bytes on the wire. */
  size = 0;
  connection: string | undefined;
  contentLength: string | undefined;
  transferEncoding: string | undefined;
  upgrade: string | undefined;
  /** Only under lenient limits: the first thing that a strict parser would have refused. */
  flaw: ParseError | undefined;
  /** Why another parser might find other headers in these bytes. See `framingDoubt`. */
  doubt: string | undefined;

  /** Called once for each header when the head is complete. Testing the length first spares most names a copy. */
  note(name: string, value: string): void {
    switch (name.length) {
      case 7:
        if (name.toLowerCase() === 'upgrade') this.upgrade = joined(this.upgrade, value);
        break;
      case 10:
        if (name.toLowerCase() === 'connection') this.connection = joined(this.connection, value);
        break;
      case 14:
        if (name.toLowerCase() === 'content-length') this.contentLength = joined(this.contentLength, value);
        break;
      case 17:
        if (name.toLowerCase() === 'transfer-encoding') this.transferEncoding = joined(this.transferEncoding, value);
    }
  }
}

export class RequestHead extends Head {
  host: string | undefined;
  hostCount = 0;
  expect: string | undefined;
  userAgent: string | undefined;
  traceparent: string | undefined;

  constructor(
    readonly method: string,
    readonly target: string,
    readonly version: HttpVersion,
  ) {
    super();
  }

  override note(name: string, value: string): void {
    if (name.length === 4 && (name === 'Host' || name.toLowerCase() === 'host')) {
      this.host ??= value;
      this.hostCount++;
    } else if (name.length === 6 && name.toLowerCase() === 'expect') this.expect = joined(this.expect, value);
    else if (name.length === 10 && name.toLowerCase() === 'user-agent') this.userAgent ??= value;
    else if (name.length === 11 && name.toLowerCase() === 'traceparent') {
      this.traceparent = joined(this.traceparent, value);
    } else super.note(name, value);
  }
}

export class ResponseHead extends Head {
  /** The Keep-Alive header. */
  keepAlive: string | undefined;

  constructor(
    readonly version: HttpVersion,
    readonly status: number,
    readonly reason: string,
  ) {
    super();
  }

  override note(name: string, value: string): void {
    if (name.length === 10 && name.toLowerCase() === 'keep-alive') this.keepAlive = joined(this.keepAlive, value);
    else super.note(name, value);
  }
}
