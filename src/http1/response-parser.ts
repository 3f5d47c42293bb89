import { ResponseHead } from './head.js';
import { HeadParser } from './head-parser.js';
import { invalidResponse, type ParseError } from './parse-error.js';
import { isFieldText } from './syntax.js';

const OPENING = 'HTTP/';
const STATUS_LINE = /^HTTP\/1\.(\d) +([1-9]\d\d)(?:[ \t](.*))?$/s;

export class ResponseParser extends HeadParser<ResponseHead> {
  protected checkOpening(text: string): ParseError | undefined {
    if (OPENING.startsWith(text.slice(0, OPENING.length))) return undefined;
    return invalidResponse('the response does not begin with a status line');
  }

  protected readFirstLine(line: string): ResponseHead | ParseError {
    if (line === 'HTTP/1.1 200 OK') return new ResponseHead('1.1', 200, 'OK');
    const match = STATUS_LINE.exec(line);
    if (!match) return invalidResponse('the status line is malformed');
    const head = new ResponseHead(match[1] === '0' ? '1.0' : '1.1', Number(match[2]), match[3] ?? '');
    if (isFieldText(head.reason)) return head;
    head.flaw = invalidResponse('the status line holds a control character');
    return this.limits.lenient ? head : head.flaw;
  }

  protected invalid(detail: string, header?: string): ParseError {
    return invalidResponse(detail, header);
  }

  protected tooLargeStatus(): number {
    return 502;
  }

  protected hasFields(): boolean {
    return true;
  }
}
