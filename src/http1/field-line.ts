// One line of a head or of a chunked body's trailers.
import { COLON, isBlank, isFieldText, sliceTrimmed, tokenEnd } from './syntax.js';

/** A name is shown to people. A longer one is more likely stray data than a name. */
const MAX_SHOWN_NAME = 64;

export interface FieldFault {
  detail: string;
  header?: string;
}

export const shownName = (name: string | undefined): string | undefined =>
  name && name.length <= MAX_SHOWN_NAME ? name : undefined;

/** The name with which a line begins, if it is far enough along to have one. */
export function fieldNameOf(line: string): string | undefined {
  const end = tokenEnd(line, 0, line.length);
  return line.charCodeAt(end) === COLON ? line.slice(0, end) : undefined;
}

/** Adds the field in `text[from, to)` to `fields`. On a fault it still adds what a tolerant server would read. */
export function addField(fields: string[], text: string, from: number, to: number): FieldFault | undefined {
  const nameEnd = tokenEnd(text, from, to);
  let colon = nameEnd;
  while (colon < to && isBlank(text.charCodeAt(colon))) colon++;
  if (nameEnd === from || colon === to || text.charCodeAt(colon) !== COLON) {
    return { detail: 'a header line does not begin with a name and a colon' };
  }
  const name = text.slice(from, nameEnd);
  const value = sliceTrimmed(text, colon + 1, to);
  fields.push(name, value);
  if (colon !== nameEnd) return { detail: 'a header has a space before its colon', header: shownName(name) };
  return checkValue(name, value);
}

/** Joins a folded line to the field before it, with a space (RFC 9112 §5.2). */
export function continueField(fields: string[], more: string): FieldFault | undefined {
  const last = fields.length - 1;
  if (last < 0) return { detail: 'the first header line begins with a space' };
  if (more !== '') fields[last] = fields[last] === '' ? more : `${fields[last]} ${more}`;
  return checkValue(fields[last - 1]!, more);
}

function checkValue(name: string, value: string): FieldFault | undefined {
  return isFieldText(value) ? undefined : { detail: 'a header holds a control character', header: shownName(name) };
}
