import type { Cursor } from './cursor.js';
import { addField, continueField, fieldNameOf, shownName, type FieldFault } from './field-line.js';
import type { Head } from './head.js';
import { boundOf, DEFAULT_LIMITS, type ParseLimits } from './limits.js';
import { ParseError } from './parse-error.js';
import { CR, isBlank, LF, sliceTrimmed } from './syntax.js';

const BLANK_LINE = Buffer.from('\r\n\r\n');
/** Below this many bytes, turning all of them into text costs less than looking for the head's end first. */
const SMALL_INPUT = 1024;
/** How much of an unfinished first line is checked, so that a trickled one is not scanned again and again. */
export const OPENING_LENGTH = 32;
const FRAMING_HEADER = /^(?:content-length|transfer-encoding)\b/i;

/** Reads one head after another, a line at a time. The result never depends on where the input was cut. */
export abstract class HeadParser<H extends Head> {
  #head: H | undefined;
  #partialLine = '';
  #size = 0;
  #skipped = 0;
  #lines = 0;
  #bareLineFeeds = 0;

  constructor(protected readonly limits: ParseLimits = DEFAULT_LIMITS) {}

  /** Whether a head has begun. Blank lines before one do not count. */
  get started(): boolean {
    return this.#size > 0;
  }

  /** The unfinished or refused head, if its first line was read. */
  get partial(): H | undefined {
    return this.#head;
  }

  /**
   * Gives a head and leaves `input` just after it, or uses all of `input` and gives undefined.
   * After an error, call `reset` before reading again.
   */
  read(input: Cursor): H | ParseError | undefined {
    if (this.#size === 0 && !this.#skipBlankLines(input)) return this.invalid('there are only blank lines');
    while (input.remaining > 0) {
      const room = boundOf(this.limits.maxHttpHeaderSize) - this.#size;
      if (room === 0) return this.#tooLarge();
      const result = this.#readLines(input, textOf(input, room));
      if (result) return result;
    }
    return undefined;
  }

  reset(): void {
    this.#head = undefined;
    this.#partialLine = '';
    this.#size = this.#skipped = this.#lines = this.#bareLineFeeds = 0;
  }

  /** Refuses a first line by its opening characters, which may be all that has come. */
  protected abstract checkOpening(text: string): ParseError | undefined;
  protected abstract readFirstLine(line: string): H | ParseError;
  protected abstract invalid(detail: string, header?: string): ParseError;
  protected abstract tooLargeStatus(inFirstLine: boolean): number;
  protected abstract hasFields(head: H): boolean;

  #skipBlankLines(input: Cursor): boolean {
    const { bytes } = input;
    const from = input.offset;
    while (input.offset < bytes.length && (bytes[input.offset] === CR || bytes[input.offset] === LF)) input.offset++;
    this.#skipped += input.offset - from;
    return this.#skipped <= boundOf(this.limits.maxHttpHeaderSize);
  }

  #readLines(input: Cursor, text: string): H | ParseError | undefined {
    let from = 0;
    for (let lineFeed = text.indexOf('\n'); lineFeed !== -1; lineFeed = text.indexOf('\n', from)) {
      this.#size += lineFeed + 1 - from;
      input.offset += lineFeed + 1 - from;
      const carried = this.#partialLine;
      this.#partialLine = '';
      const result =
        carried === ''
          ? this.#readLine(text, from, lineFeed)
          : this.#readLine(carried + text.slice(from, lineFeed), 0, carried.length + lineFeed - from);
      if (result) return result;
      from = lineFeed + 1;
    }
    const unchecked = !this.#head && this.#partialLine.length < OPENING_LENGTH;
    this.#partialLine += text.slice(from);
    this.#size += text.length - from;
    input.offset += text.length - from;
    return unchecked ? this.checkOpening(this.#partialLine) : undefined;
  }

  #readLine(text: string, from: number, lineFeed: number): H | ParseError | undefined {
    const to = lineFeed > from && text.charCodeAt(lineFeed - 1) === CR ? lineFeed - 1 : lineFeed;
    this.#lines++;
    if (to === lineFeed) this.#bareLineFeeds++;

    const head = this.#head;
    if (!head) {
      const first = this.readFirstLine(text.slice(from, to));
      if (first instanceof ParseError) return this.checkOpening(`${text.slice(from, lineFeed)}\n`) ?? first;
      this.#head = first;
      return this.hasFields(first) ? undefined : this.#finish(first);
    }
    if (to === from) return this.#finish(head);

    const fault = isBlank(text.charCodeAt(from))
      ? unfold(head, sliceTrimmed(text, from, to))
      : addField(head.rawHeaders, text, from, to);
    if (fault) {
      if (!this.limits.lenient) return this.invalid(fault.detail, fault.header);
      head.flaw ??= this.invalid(fault.detail, fault.header);
    }
    const { maxHeaderCount } = this.limits;
    if (head.rawHeaders.length <= 2 * boundOf(maxHeaderCount)) return undefined;
    const status = this.tooLargeStatus(false);
    return new ParseError(
      'header_too_large',
      status,
      'there are too many headers',
      undefined,
      'maxHeaderCount',
      maxHeaderCount,
    );
  }

  #finish(head: H): H {
    const fields = head.rawHeaders;
    for (let at = 0; at < fields.length; at += 2) head.note(fields[at]!, fields[at + 1]!);
    if (this.#bareLineFeeds > 0 && this.#bareLineFeeds < this.#lines) head.doubt ??= 'the head mixes LF and CRLF';
    head.size = this.#size;
    this.reset();
    return head;
  }

  #tooLarge(): ParseError {
    const head = this.#head;
    const detail = head ? 'the headers are too large' : 'the first line is too long';
    const header = head && largestHeader(head.rawHeaders, this.#partialLine);
    const limit = this.limits.maxHttpHeaderSize;
    return new ParseError('header_too_large', this.tooLargeStatus(!head), detail, header, 'maxHttpHeaderSize', limit);
  }
}

/** The next bytes as text, stopping at the likely end of the head so that a body is not copied along. */
function textOf({ bytes, offset }: Cursor, room: number): string {
  let end = Math.min(bytes.length, offset + room);
  if (end - offset > SMALL_INPUT) {
    const blankLine = bytes.indexOf(BLANK_LINE, offset);
    if (blankLine !== -1) end = Math.min(end, blankLine + BLANK_LINE.length);
  }
  return bytes.toString('latin1', offset, end);
}

function unfold(head: Head, more: string): FieldFault | undefined {
  if (FRAMING_HEADER.test(more) || FRAMING_HEADER.test(head.rawHeaders.at(-2) ?? '')) {
    head.doubt ??= 'a framing header is folded';
  }
  return continueField(head.rawHeaders, more);
}

/** The one to blame is the largest, which need not be the one that crossed the limit. */
export function largestHeader(fields: readonly string[], partialLine = ''): string | undefined {
  let name = fieldNameOf(partialLine);
  let size = partialLine.length;
  for (let at = 0; at < fields.length; at += 2) {
    const fieldSize = fields[at]!.length + fields[at + 1]!.length;
    if (fieldSize > size) [name, size] = [fields[at], fieldSize];
  }
  return shownName(name);
}
