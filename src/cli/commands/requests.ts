import { Command, type OptionValues } from 'commander';
import type { RequestFilter } from '../../model/filter.js';
import { formatDuration, formatEndpoint, formatNumber, formatRequest } from '../../model/format.js';
import { parseOutcomes } from '../../model/parse-filter.js';
import { OUTCOMES } from '../../model/terms.js';
import { parseDuration } from '../../model/values.js';
import type { Request } from '../../model/views.js';
import { withStore } from '../../store/index.js';
import { clock } from '../connection-table.js';
import { explainEmpty } from '../empty-result.js';
import { dbFrom, filterFrom } from '../flags.js';
import {
  addListingFlags,
  eachPage,
  listingLimit,
  noteLosses,
  noteQueues,
  printJsonArray,
  type Pages,
} from '../listing.js';
import { outcomeCell, statusCell } from '../request-cells.js';
import { Table, type Column } from '../table.js';
import { note, print, printParagraph, styled } from '../terminal.js';

const COLUMNS: Column<Request>[] = [
  { title: 'CONNECTION', cell: (r) => styled('bold', r.connection) },
  { title: '#', cell: (r) => formatNumber(r.number), right: true },
  { title: 'AT UTC', cell: (r) => clock(r.at), spare: 1 },
  { title: 'SERVICE', cell: (r) => r.service, most: 20, spare: 2 },
  { title: 'AS', cell: (r) => r.role, spare: 3 },
  { title: 'SERVER', cell: (r) => formatEndpoint(r.server), spare: 4 },
  { title: 'STATUS', cell: statusCell },
  { title: 'TOOK', cell: (r) => formatDuration(r.durationMs), right: true },
  { title: 'OUTCOME', cell: outcomeCell },
  {
    title: 'REQUEST',
    cell: (r) => (r.unseen ? '(not seen)' : formatRequest(r)),
    rest: true,
  },
];

export const command: Command = addListingFlags(new Command('requests'))
  .summary('list requests: what became of each, and why')
  .description(
    'Lists requests, newest first, with the outcome of each. A failure is followed to the upstream request behind it, and on to its far end.',
  )
  .option('--failed', 'only those that were unanswered, cut or refused, or got a 5xx')
  .option('--outcome <outcomes>', `only those with one of these: ${OUTCOMES.join(', ')}`)
  .option('--once', 'one row for a request that was recorded at both ends')
  .option('--slower-than <duration>', 'only those that took longer than this')
  .addHelpText(
    'after',
    `
Examples:
  conntrace requests --status 502 --since 1h
  conntrace requests --failed --service checkout
  conntrace requests --slower-than 2s --route /orders/:id`,
  )
  .action(async (options: OptionValues) => {
    const [filter, limit] = [requestFilterFrom(options), listingLimit(options)];
    await withStore(dbFrom(options), async (store) => {
      const pages: Pages<Request> = (size, after) => store.requests(filter, { limit: size, after });
      const isData = options.json === true;
      const count = await (isData ? printJsonArray(pages, limit) : printTable(pages, limit));
      if (count === 0) {
        if (!isData) print(Object.keys(filter).length > 0 ? 'No request matches.' : 'No request yet.');
        explainEmpty(store, { options, isData });
      }
      noteQueues(store);
      noteLosses(store);
    });
  });

function requestFilterFrom(options: OptionValues): RequestFilter {
  const filter: RequestFilter = filterFrom(options);
  if (options.failed) filter.failed = true;
  if (options.outcome !== undefined) filter.outcome = parseOutcomes(options.outcome, '--outcome');
  if (options.once) filter.once = true;
  if (options.slowerThan !== undefined) filter.slowerThanMs = parseDuration(options.slowerThan, '--slower-than');
  return filter;
}

/** An ordinary request's row says all that its explanation would. */
const hasStory = ({ explanation }: Request): boolean => explanation.includes('. ');

async function printTable(pages: Pages<Request>, limit: number): Promise<number> {
  const table = new Table(COLUMNS);
  const count = await eachPage(pages, limit, (page) =>
    table.print(page, (each) => hasStory(each) && printParagraph(each.explanation, 2)),
  );
  if (count > 0 && process.stdout.isTTY) note('\nFor the timeline around one: conntrace show CONNECTION --request N');
  return count;
}
