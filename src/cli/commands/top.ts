import { Command, type OptionValues } from 'commander';
import { formatNumber } from '../../model/format.js';
import {
  asMinimum,
  explainEstimate,
  GROUP_ORDERS,
  GROUPINGS,
  reuseOf,
  type Estimated,
  type Group,
  type Grouping,
} from '../../model/groups.js';
import { parseChoice } from '../../model/values.js';
import { BUDGETS, withStore } from '../../store/index.js';
import { explainEmpty } from '../empty-result.js';
import { dbFrom, filterFrom } from '../flags.js';
import { addListingFlags, listingLimit, noteLosses } from '../listing.js';
import { Table, type Column } from '../table.js';
import { note, print, printJson, styled } from '../terminal.js';

const NOTHING: Partial<Record<Grouping, string>> = {
  route: 'No request',
  cause: 'No closed connection',
  site: 'No outgoing call with a known line of code',
};

export const command: Command = addListingFlags(new Command('top'))
  .summary('count connections, requests and failures by client, server, route and more')
  .description('Adds up connections, requests, failures and reuse for each group, the largest first.')
  .option('--group <by>', `${GROUPINGS.join(', ')} (default: server). A site is a line of code that makes calls.`)
  .option('--order <column>', `${GROUP_ORDERS.join(', ')} (default: requests for a route or a site, else connections)`)
  .option('--exact', 'read all of a large recording, however long that takes')
  .addHelpText(
    'after',
    `
Examples:
  conntrace top --group client --state open
  conntrace top --group route --order failed --since 1h
  conntrace top --group site --service checkout`,
  )
  .action(async (options: OptionValues) => {
    const group = parseChoice(options.group ?? 'server', '--group', GROUPINGS);
    const order = options.order === undefined ? undefined : parseChoice(options.order, '--order', GROUP_ORDERS);
    const [filter, limit] = [filterFrom(options), listingLimit(options)];
    await withStore(dbFrom(options), async (store) => {
      const budget = options.exact ? BUDGETS.exact : BUDGETS.command;
      const { groups, more, estimated } = store.top(filter, { group, order, limit, budget });
      const isData = options.json === true;
      if (isData) await printJson(groups);
      else new Table(columnsFor(group, groups, estimated)).print(groups);
      if (groups.length === 0) {
        const nothing = NOTHING[group] ?? 'No connection';
        if (!isData) print(`${nothing} ${Object.keys(filter).length > 0 ? 'matches' : 'yet'}.`);
        explainEmpty(store, { options, isData });
      }
      if (more > 0) note(`There are ${formatNumber(more)} more: narrow the search, or raise --limit.`);
      if (!isData && groups.some(({ joinedLate }) => joinedLate > 0))
        note('? and ≥: some were open before they were recorded, and what they carried until then is not known.');
      const estimate = explainEstimate(estimated);
      if (estimate) note(`${estimate} --exact reads it all.`);
      noteLosses(store);
    });
  });

function columnsFor(group: Grouping, groups: readonly Group[], estimated: Estimated): Column<Group>[] {
  const figure = (count: number, rough = estimated.totals): string =>
    `${rough && count > 0 ? '~' : ''}${formatNumber(count)}`;
  const owner: Column<Group> = { title: 'SERVICE', cell: (g) => g.owner ?? '', most: 30 };
  return [
    { title: group.toUpperCase(), cell: (g) => styled('bold', g.key), most: 60 },
    ...(groups.some((g) => g.owner !== null) ? [owner] : []),
    { title: 'CONNECTIONS', cell: (g) => figure(g.connections), right: true },
    { title: 'OPEN', cell: (g) => figure(g.open), right: true, spare: 2 },
    { title: 'REQUESTS', cell: (g) => asMinimum(g, g.requests, figure(g.requests)), right: true },
    {
      title: 'FAILED',
      cell: (g) =>
        styled(
          g.failed > 0 ? 'red' : undefined,
          g.requests === 0 && g.joinedLate > 0 ? '?' : figure(g.failed, estimated.failed),
        ),
      right: true,
    },
    {
      title: 'REUSED',
      cell: reuseOf,
      right: true,
      spare: 1,
    },
  ];
}
