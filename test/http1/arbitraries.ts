import fc from 'fast-check';

const textOf = (characters: string, minLength: number, maxLength: number) =>
  fc.string({ unit: fc.constantFrom(...characters.split('')), minLength, maxLength });
const range = (from: number, to: number) =>
  String.fromCharCode(...Array.from({ length: to - from + 1 }, (_, at) => from + at));

const bytes = (minLength: number, maxLength: number) => textOf(range(0, 255), minLength, maxLength);
const token = textOf("abcXYZ019!#$%&'*+-.^_`|~", 1, 12);
const blanks = textOf(' \t', 0, 2);
const field = fc
  .tuple(token, blanks, textOf(`${range(0x20, 0x7e)}\t\x80\xa0\xff`, 0, 30))
  .map(([name, before, value]) => `${name}:${before}${value}\r\n`);
const fields = fc.array(field, { maxLength: 5 }).map((lines) => lines.join(''));

const chunk = fc
  .tuple(bytes(1, 40), textOf('0', 0, 2), fc.constantFrom('', ';a', ';a=b', ';a="b c";d', ';a="\\";"'))
  .map(([data, zeros, extension]) => `${zeros}${data.length.toString(16)}${extension}\r\n${data}\r\n`);

/** The framing header, the end of the head, and the body. */
const framedBody = fc.oneof(
  bytes(0, 60).map((body) => `Content-Length: ${body.length}\r\n\r\n${body}`),
  fc
    .tuple(fc.constantFrom('chunked', 'Chunked'), fc.array(chunk, { maxLength: 4 }), fields)
    .map(([coding, chunks, trailers]) => `transfer-encoding: ${coding}\r\n\r\n${chunks.join('')}0\r\n${trailers}\r\n`),
);

export const validRequest = fc
  .tuple(
    fc.constantFrom('GET', 'POST', 'PUT', 'DELETE', 'OPTIONS', 'M-SEARCH'),
    textOf(range(0x21, 0x7e), 0, 30),
    fields,
    fc.oneof(fc.constant('\r\n'), framedBody),
  )
  .map(([method, path, headers, rest]) => `${method} /${path} HTTP/1.1\r\nHost: a\r\n${headers}${rest}`);

export const validResponse = fc
  .tuple(fc.constantFrom(200, 201, 404, 599), fc.constantFrom('OK', '', 'Not so good'), fields, framedBody)
  .map(([status, reason, headers, rest]) => `HTTP/1.1 ${status} ${reason}\r\n${headers}${rest}`);

const TROUBLE = [
  ...'\r|\n|\r\n|\r\n\r\n| |\t|:|;|,|\0|0|-1|ffffffffffffffff|HTTP/1.0|\x16\x03'.split('|'),
  ...['Content-Length: 3', 'Transfer-Encoding: chunked', 'Connection: close', 'Expect: 100-continue'].map(
    (line) => `\r\n${line}`,
  ),
];

/** Valid messages with a few bytes cut out or put in. Pure noise rarely gets past the first line. */
export const damaged = (message: fc.Arbitrary<string>) =>
  fc
    .tuple(
      fc.array(message, { minLength: 1, maxLength: 3 }),
      fc.array(fc.tuple(fc.nat(), fc.nat(3), fc.oneof(fc.constantFrom(...TROUBLE), bytes(0, 3))), { maxLength: 3 }),
    )
    .map(([messages, edits]) =>
      edits.reduce((wire, [place, removed, added]) => {
        const at = place % (wire.length + 1);
        return wire.slice(0, at) + added + wire.slice(at + removed);
      }, messages.join('')),
    );

export const cutPoints = fc.array(fc.nat(), { maxLength: 6 });

export function cutAt(wire: string, points: readonly number[]) {
  const offsets = [0, ...points.map((point) => point % (wire.length + 1)).sort((a, b) => a - b)];
  return offsets.map((from, index) => wire.slice(from, offsets[index + 1]));
}
