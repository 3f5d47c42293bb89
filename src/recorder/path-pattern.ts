// The patterns of `redactPath` and `ignorePath`: regular expressions, and what people type in their place.
import { parsePattern } from '../model/values.js';

/** One line for each time that the option was given. Undefined for none, since an empty pattern would match all. */
export function parsePathPattern(text: string, name: string): RegExp | undefined {
  const patterns = text.split(/\r?\n/).flatMap(membersOf);
  if (patterns.length === 0) return undefined;
  // A regular expression between slashes, such as `/^\/health/`. With the slashes kept, its anchor could match nothing.
  const literals = patterns.map((pattern) => /^\/(\^.*|.*[^\\]\$)\/([gi]*)$/.exec(pattern));
  const sources = patterns.map((pattern, at) => withParameters(literals[at]?.[1] ?? pattern));
  const { source } = parsePattern(sources.join('|'), name);
  return new RegExp(source, literals.some((literal) => literal?.[2]!.includes('i')) ? 'i' : '');
}

/** `/health,/ready` is a list. The commas of `\d{1,3}`, `[,/]` and `\d+,\d+` are not a list's. */
function membersOf(line: string): string[] {
  const plain = /^(?!\/)[\w/., -]*$/.test(line);
  const members = plain ? line.split(',') : line.split(/(?<![\\[]),\s*(?=\^?\/|$)(?![^[(]*[\])])/);
  return members.map((member) => (members.length > 1 ? member.trim() : member)).filter((member) => member.trim());
}

/** `/reset/:token` and `/reset/{token}` stand for any segment there. */
const withParameters = (pattern: string): string =>
  pattern.replace(/(?<=\/)(?::[a-z]\w*|\{[a-z]\w*\})(?=$|[/$|)])/gi, '[^/]+');
