// Header lists. Common names travel as codes, from a different table in each direction.
import { AjpError } from './error.js';
import type { FieldReader, FieldWriter } from './fields.js';

/** A name's length can never reach this, which is how it is told from a code. */
const CODE_BASE = 0xa000;

export const TOKEN = /^[!#$%&'*+\-.^_`|~0-9A-Za-z]+$/;
/** AJP could carry a line break. HTTP cannot, and these headers become HTTP on one side or the other. */
export const FIELD_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

class HeaderTable {
  readonly #names: readonly string[];
  readonly #codes: Map<string, number>;

  constructor(names: readonly string[]) {
    this.#names = names;
    this.#codes = new Map(names.map((name, index) => [name.toLowerCase(), CODE_BASE + 1 + index]));
  }

  /** Names and values in turn, like Node's `rawHeaders`. */
  read(fields: FieldReader): string[] {
    const headers: string[] = [];
    for (let left = fields.integer(); left > 0; left--) {
      const lead = fields.integer();
      const name = lead < CODE_BASE ? fields.string(lead) : this.#names[lead - CODE_BASE - 1];
      if (name === undefined) throw new AjpError('an AJP packet has an unknown header code');
      const value = fields.string() ?? '';
      checkHeader(name, value);
      headers.push(name, value);
    }
    return headers;
  }

  write(fields: FieldWriter, headers: readonly string[]): void {
    fields.integer(headers.length / 2);
    for (let at = 0; at < headers.length; at += 2) {
      const name = headers[at]!;
      const value = headers[at + 1]!;
      checkHeader(name, value);
      const code = this.#codes.get(name.toLowerCase());
      if (code === undefined) fields.string(name);
      else fields.integer(code);
      fields.string(value);
    }
  }
}

function checkHeader(name: string, value: string): void {
  if (name.length >= CODE_BASE || !TOKEN.test(name)) throw new AjpError('a header name is not valid');
  if (!FIELD_VALUE.test(value)) throw new AjpError('a header value has a character that HTTP does not allow');
}

/** The values of one header, whose name is given in lower case. */
export function headerValues(headers: readonly string[], name: string): string[] {
  const values: string[] = [];
  for (let at = 0; at < headers.length; at += 2) {
    if (headers[at]!.length === name.length && headers[at]!.toLowerCase() === name) values.push(headers[at + 1]!);
  }
  return values;
}

export function contentLengthOf(headers: readonly string[]): number | undefined {
  const values = headerValues(headers, 'content-length');
  if (values.length === 0) return undefined;
  if (values.length > 1) throw new AjpError('there is more than one Content-Length');
  if (!/^\d{1,15}$/.test(values[0]!)) throw new AjpError('the Content-Length is not a number');
  return Number(values[0]);
}

export const REQUEST_HEADERS: HeaderTable = new HeaderTable([
  'Accept',
  'Accept-Charset',
  'Accept-Encoding',
  'Accept-Language',
  'Authorization',
  'Connection',
  'Content-Type',
  'Content-Length',
  'Cookie',
  'Cookie2',
  'Host',
  'Pragma',
  'Referer',
  'User-Agent',
]);

export const RESPONSE_HEADERS: HeaderTable = new HeaderTable([
  'Content-Type',
  'Content-Language',
  'Content-Length',
  'Date',
  'Last-Modified',
  'Location',
  'Set-Cookie',
  'Set-Cookie2',
  'Servlet-Engine',
  'Status',
  'WWW-Authenticate',
]);
