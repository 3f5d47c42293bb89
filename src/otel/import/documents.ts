// Cuts a stream of JSON into its outermost objects, however they are laid out: one a line, pretty-printed, or in an array.
import { messageOf } from '../../model/errors.js';

/** Each object is parsed whole, in memory. The Collector writes a batch to a line, which is far less than this. */
export const MAX_DOCUMENT_BYTES = 64 * 1024 * 1024;

/** Within an object, this means that the object was cut short and another begins: its writer was restarted. */
const RESTART = /\{"resource(?:Spans|Metrics|Logs)"/y;
const RESTART_LENGTH = '{"resourceMetrics"'.length;
/** Jaeger's API wraps its answer in this, and the object that follows is then no restart. */
const WRAPPER = /^\{\s*"result"\s*:\s*$/;

const [QUOTE, BACKSLASH, OPEN, CLOSE, NEWLINE] = Array.from('"\\{}\n', (char) => char.charCodeAt(0));

export type Piece = { line: number } & ({ json: unknown } | { fault: 'damaged' | 'too large' });

export class DocumentSplitter {
  readonly #maxLength: number;
  #line = 1;
  #depth = 0;
  #inString = false;
  #escaped = false;
  /** The object so far, and where it began. Its text is let go once it is too large. */
  #text: string | undefined = '';
  #startLine = 0;
  /** The end of the last chunk, held back so that a restart is never split. */
  #held = '';

  constructor(maxLength = MAX_DOCUMENT_BYTES) {
    this.#maxLength = maxLength;
  }

  *push(chunk: string, last = false): Generator<Piece> {
    const text = this.#held + chunk;
    const end = last ? text.length : Math.max(0, text.length - RESTART_LENGTH);
    this.#held = text.slice(end);
    let from = 0;
    for (let at = 0; at < end; at++) {
      const code = text.charCodeAt(at);
      if (code === NEWLINE) this.#line++;
      if (code === OPEN && (this.#depth === 0 || this.#restartsAt(text, from, at))) {
        if (this.#depth > 0) yield { line: this.#startLine, fault: 'damaged' };
        this.#begin();
        from = at;
      } else if (this.#depth > 0 && this.#closes(code)) {
        this.#keep(text.slice(from, at + 1));
        yield this.#parse();
      }
    }
    if (this.#depth === 0) return;
    this.#keep(text.slice(from, end));
    if (last) yield { line: this.#startLine, fault: 'damaged' };
  }

  #restartsAt(text: string, from: number, at: number): boolean {
    RESTART.lastIndex = at;
    return RESTART.test(text) && !WRAPPER.test((this.#text ?? '') + text.slice(from, at));
  }

  #begin(): void {
    this.#depth = 1;
    this.#inString = this.#escaped = false;
    this.#text = '';
    this.#startLine = this.#line;
  }

  #closes(code: number): boolean {
    if (this.#escaped) this.#escaped = false;
    else if (code === QUOTE) this.#inString = !this.#inString;
    else if (this.#inString) this.#escaped = code === BACKSLASH;
    else if (code === OPEN) this.#depth++;
    else if (code === CLOSE) this.#depth--;
    return this.#depth === 0;
  }

  #keep(more: string): void {
    if (this.#text === undefined) return;
    this.#text = this.#text.length + more.length > this.#maxLength ? undefined : this.#text + more;
  }

  #parse(): Piece {
    const line = this.#startLine;
    if (this.#text === undefined) return { line, fault: 'too large' };
    try {
      return { line, json: JSON.parse(this.#text) };
    } catch (error) {
      // Not the parser's own words, which quote the file.
      const position = Number(/ at position (\d+)/.exec(messageOf(error))?.[1] ?? 0);
      return { line: line + this.#text.slice(0, position).trimEnd().split('\n').length - 1, fault: 'damaged' };
    }
  }
}

/** UTF-8, or the UTF-16 that PowerShell's `>` writes. The decoder drops a byte order mark. */
function decoderFor([first, second]: Uint8Array): InstanceType<typeof TextDecoder> {
  if ((first === 0xff && second === 0xfe) || second === 0) return new TextDecoder('utf-16le');
  return new TextDecoder((first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8');
}

/** Whether a file that starts with these bytes is JSON, or has spans after a heading or a line that was cut. */
export const looksLikeJson = (head: Uint8Array): boolean =>
  /^\s*(?:\[\s*)?\{|\n[\s[]{0,64}\{\s{0,64}"resourceSpans"/.test(decoderFor(head).decode(head));

export async function* documentsIn(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Piece> {
  const splitter = new DocumentSplitter();
  let decoder: ReturnType<typeof decoderFor> | undefined;
  for await (const chunk of chunks)
    yield* splitter.push((decoder ??= decoderFor(chunk)).decode(chunk, { stream: true }));
  yield* splitter.push('', true);
}
