import { Command, type OptionValues } from 'commander';
import { ConntraceError } from '../../model/errors.js';
import { parseInteger } from '../../model/values.js';
import { MAX_EXCHANGES, withStore, type Store } from '../../store/index.js';
import { addDbFlag, addJsonFlags, dbFrom, limitFrom } from '../flags.js';
import { noteLosses } from '../listing.js';
import { printJson } from '../terminal.js';
import { printTimeline } from '../timeline/print.js';

const DRAWN_EXCHANGES = 20;
const CANDIDATES = 5;

export const command: Command = addJsonFlags(addDbFlag(new Command('show')))
  .summary("draw one connection's timeline")
  .description('Says why a request on one connection failed, why it is open or why it closed, and draws its timeline.')
  .argument('<id>', 'a connection id from "list", "open" or "requests", or a trace id')
  .option('--limit <n>', `the most requests to give (default: ${DRAWN_EXCHANGES}, or ${MAX_EXCHANGES} with --json)`)
  .option('--request <n>', 'open at this request (default: one that hangs, or the newest that failed)')
  .option('--from <n>', 'start at this request')
  .option('--events', 'list every event of those requests, however ordinary')
  .action(async (text: string, options: OptionValues) => {
    const limit = limitFrom(options, options.json ? MAX_EXCHANGES : DRAWN_EXCHANGES);
    const [from, asked] = [numberFrom(options.from, '--from'), numberFrom(options.request, '--request')];
    await withStore(dbFrom(options), async (store) => {
      // Only the losses of the file itself, which may be why a connection is not found.
      noteLosses(store, ({ service }) => service === '');
      const id = resolveId(store, text);
      const request = asked ?? store.requestOfTrace(id, text);
      const highlights = options.json ? undefined : store.highlights(id, request);
      const timeline = store.timeline(id, { from, limit, request: request ?? highlights?.focus?.number });
      if (!timeline) throw missing(store, text);
      // A request that was lost before it was read has no row. Its connection's close, which is shown anyway, tells of
      // it.
      const isUnseen = (): boolean =>
        store
          .requests({ search: id, failed: true }, { limit: 2 })
          .some(({ number, unseen }) => unseen && number === asked);
      if (asked !== undefined && !timeline.focus && !isUnseen()) {
        throw new ConntraceError(`The recording has no request ${asked} on ${id}, which carried ${timeline.requests}.`);
      }
      if (!highlights) return printJson(timeline);
      printTimeline(timeline, highlights, options.events === true);
    });
  });

const numberFrom = (given: string | undefined, flag: string): number | undefined =>
  given === undefined ? undefined : parseInteger(given, flag, 1, 2 ** 31);

function resolveId(store: Store, text: string): string {
  const ids = store.lookUp(text, CANDIDATES + 1);
  if (ids.length === 0) throw missing(store, text);
  if (ids.length === 1) return ids[0]!;
  const some = ids.slice(0, CANDIDATES).join(', ') + (ids.length > CANDIDATES ? ' and more' : '');
  throw new ConntraceError(`"${text}" fits several connections: ${some}. Name one.`);
}

const missing = (store: Store, text: string): ConntraceError =>
  new ConntraceError(`There is no connection "${text}" in ${store.file}. "conntrace list" gives the ids.`);
