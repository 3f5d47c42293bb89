// The character classes of RFC 9110 §5. Text is latin1, so a character is a byte.

export const TAB = 0x09;
export const LF = 0x0a;
export const CR = 0x0d;
export const COLON = 0x3a;
export const SPACE = 0x20;

const TOKEN_CHARS = new Uint8Array(256).map((_, code) => Number(/[\w!#$%&'*+.^`|~-]/.test(String.fromCharCode(code))));
const NOT_FIELD_TEXT = /[^\t\x20-\x7e\x80-\xff]/;

/** Where the token that starts at `from` ends. */
export function tokenEnd(text: string, from: number, to: number): number {
  let at = from;
  while (at < to && TOKEN_CHARS[text.charCodeAt(at)] === 1) at++;
  return at;
}

export const isToken = (text: string): boolean => text !== '' && tokenEnd(text, 0, text.length) === text.length;

export const isFieldText = (text: string): boolean => !NOT_FIELD_TEXT.test(text);

export const isBlank = (code: number): boolean => code === SPACE || code === TAB;

/** `String.trim` would also remove 0xA0 and form feeds, which another parser keeps. */
export function sliceTrimmed(text: string, from: number, to: number): string {
  while (from < to && isBlank(text.charCodeAt(from))) from++;
  while (to > from && isBlank(text.charCodeAt(to - 1))) to--;
  return text.slice(from, to);
}

/** The members of a comma-separated list, in lower case. */
export const tokensOf = (list: string): string[] =>
  list
    .toLowerCase()
    .split(',')
    .map((member) => sliceTrimmed(member, 0, member.length))
    .filter((member) => member !== '');

/** Whether a list holds `token`, which must be in lower case. */
export function hasToken(list: string | undefined, token: string): boolean {
  if (list === undefined || list.length < token.length) return false;
  return list === token || (list.toLowerCase().includes(token) && tokensOf(list).includes(token));
}

/** The first value of a header in `[name, value, ...]`. `name` must be in lower case. */
export function headerValue(rawHeaders: readonly string[], name: string): string | undefined {
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const candidate = rawHeaders[at]!;
    if (candidate.length === name.length && candidate.toLowerCase() === name) return rawHeaders[at + 1];
  }
  return undefined;
}
