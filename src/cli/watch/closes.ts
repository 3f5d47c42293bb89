// The troubled closes of a capture, as its records reach the store.
import { formatCount, formatEnds, formatRequest } from '../../model/format.js';
import type { Connection } from '../../model/views.js';
import { Recording } from '../../store/index.js';
import { clock, explanation, outcome } from '../connection-table.js';
import { print, printParagraph, styled } from '../terminal.js';
import { ErrorStatuses } from './statuses.js';

/** An outage closes thousands alike, and nobody reads faster than this. */
const MAX_AT_ONCE = 10;

function printClose(connection: Connection): void {
  const { id, close, lastRequest } = connection;
  const request = lastRequest?.method ? `  ${formatRequest(lastRequest)}` : '';
  const ends = formatEnds(connection);
  print(styled('dim', clock(close!.at)), '  ', styled('bold', id), `  ${ends}  `, outcome(connection), request);
  printParagraph(explanation(connection), 2);
}

export class TroubledCloses {
  readonly #recording: Recording;
  readonly #follower: ReturnType<Recording['follow']>['follower'];
  readonly #statuses: ErrorStatuses;

  /** Starts after what the file holds now. */
  constructor(db: string, port: number) {
    this.#recording = new Recording(db);
    this.#follower = this.#recording.follow({ port, source: ['capture'], state: ['closed'] }, 0).follower;
    const since = Date.now();
    this.#statuses = new ErrorStatuses(() => this.#recording.current()?.errorStatuses({ port, since }) ?? []);
  }

  printNew(): void {
    let count = 0;
    for (let more = true; more;) {
      const news = this.#follower.next();
      more = news.more;
      for (const connection of news.connections) {
        if (!connection.close!.routine && ++count <= MAX_AT_ONCE) printClose(connection);
      }
    }
    if (count > MAX_AT_ONCE) print(styled('dim', `And ${formatCount(count - MAX_AT_ONCE, 'more troubled close')}.`));
    this.#statuses.printNew(Date.now());
  }

  close(): void {
    this.#recording.close();
  }
}
