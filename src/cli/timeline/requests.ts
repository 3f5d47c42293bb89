// The tables of bars: one request followed from service to service, and the requests of the connection itself.
import { endsOf, partiesOf, type Highlights, type Hop } from '../../model/chain.js';
import { formatCount, formatDuration, formatNumber, formatRequest } from '../../model/format.js';
import { streamNote } from '../../model/http2.js';
import { tookMs } from '../../model/phases.js';
import type { Role } from '../../model/terms.js';
import type { Exchange, Timeline } from '../../model/views.js';
import { outcomeCell, statusCell } from '../request-cells.js';
import { Table, type Column } from '../table.js';
import { lineWidth, print, printParagraph, styled, textOf, wrap, type Span } from '../terminal.js';
import { barOfHop, barsOf, drawBars, legendOf, type Bar, type Scaling } from './bar.js';

const BAR_WIDTH = { least: 10, most: 60 };
const FAILED_SHOWN = 10;

const NAME_WIDTH = 10;

export function printFact(name: string, text: string): void {
  for (const [index, line] of wrap(textOf(text), lineWidth() - NAME_WIDTH).entries()) {
    print(styled('dim', (index === 0 ? name : '').padEnd(NAME_WIDTH)), line);
  }
}

function result(exchange: Exchange): Span {
  if (exchange.outcome !== 'answered') return outcomeCell(exchange);
  return exchange.grpc?.status ? styled('red', exchange.grpc.statusName!) : statusCell(exchange);
}

const columnsOf = <Row>(of: (row: Row) => Exchange): Column<Row>[] => [
  { title: 'REQUEST', cell: (row) => formatRequest(of(row)), most: Math.min(40, Math.floor(lineWidth() / 4)) },
  { title: 'STATUS', cell: (row) => result(of(row)) },
  {
    title: 'TOOK',
    cell: (row) => (of(row).incomplete && of(row).offsets.endRequest === null ? '-' : formatDuration(tookMs(of(row)))),
    right: true,
  },
];

interface Drawing<Row> {
  rows: readonly Row[];
  bars: Bar[];
  scaling: Scaling;
  failed: (row: Row) => boolean;
  /** A line beneath a row. */
  note: (row: Row) => string | undefined;
  role: Role;
}

/** The bars take the room that the other columns leave. */
function printDrawing<Row>(columns: Column<Row>[], { rows, bars, scaling, failed, note, role }: Drawing<Row>): void {
  const widths = columns.map((column) => {
    const longest = rows.reduce((most, row) => Math.max(most, textOf(column.cell(row)).length), 0);
    return Math.max(column.title.length, Math.min(longest, column.most ?? Infinity)) + 2;
  });
  const room = widths.reduce((left, width) => left - width, lineWidth());
  const lines = drawBars(bars, scaling, Math.max(BAR_WIDTH.least, Math.min(BAR_WIDTH.most, room)));
  const drawn = new Map(rows.map((row, index) => [row, styled(failed(row) ? 'red' : 'cyan', lines[index]!)]));
  const indent = widths
    .slice(
      0,
      columns.findIndex(({ title }) => title === 'REQUEST'),
    )
    .reduce((a, b) => a + b, 2);
  print();
  new Table([
    ...columns,
    { title: scaling === 'log' ? 'TIME (LOG SCALE)' : 'TIME', cell: (row) => drawn.get(row)! },
  ]).print(rows, (row) => {
    const text = note(row);
    if (text) printParagraph(text, indent, 'dim');
  });
  // No line break may part a glyph from its name.
  const legend = legendOf(lines, role);
  const isWide = legend.join('  ').length <= lineWidth();
  for (const line of isWide ? [legend.join('  ')] : legend) print(styled('dim', line));
}

/** A row for each socket that the request, or one made for it, went over. */
export function printChain(chain: readonly Hop[]): void {
  // The table of the connection's own requests would say the same.
  if (chain.length === 1 && endsOf(chain[0]!)[1]?.connection.role !== 'server') return;
  const seen = (hop: Hop): Exchange => endsOf(hop)[0]!.exchange;
  const between = (hop: Hop): string => {
    const { from, to } = partiesOf(hop);
    return hop.depth === 0 ? `${from} → ${to}` : `${' '.repeat(hop.depth - 1)}└ ${to}`;
  };
  const columns: Column<Hop>[] = [
    { title: 'BETWEEN', cell: between, most: Math.min(60, Math.floor(lineWidth() / 3)) },
    ...columnsOf(seen),
  ];
  printDrawing(columns, {
    rows: chain,
    bars: chain.map(barOfHop),
    scaling: 'linear',
    failed: (hop) => seen(hop).failed,
    note: ({ omitted }) => (omitted > 0 ? `${formatCount(omitted, 'more request')} made for it` : undefined),
    role: chain.some((hop) => endsOf(hop).at(-1)!.connection.role === 'server')
      ? 'server'
      : chain[0]!.near.connection.role,
  });
}

export function printRequests(timeline: Timeline, highlights: Highlights): void {
  const { exchanges, moreExchanges, requests, role } = timeline;
  if (exchanges.length === 0) return;
  const mark = (number: number): string => (number === highlights.focus?.number ? '› ' : '');
  const columns: Column<Exchange>[] = [
    { title: '#', cell: ({ number }) => mark(number) + formatNumber(number), right: true },
    ...columnsOf((exchange: Exchange) => exchange),
  ];
  const multiplexed = exchanges.some(({ streamId }) => streamId !== null);
  if (multiplexed) {
    columns.splice(1, 0, { title: 'STREAM', cell: ({ streamId }) => String(streamId ?? ''), right: true });
  }
  printDrawing(columns, {
    rows: exchanges,
    bars: barsOf(timeline),
    scaling: multiplexed ? 'linear' : 'log',
    failed: (each) => each.failed,
    note: streamNote,
    role,
  });
  if (exchanges.length >= requests) return;

  const others = moreExchanges.before || moreExchanges.after;
  const more = others ? 'See others with --from and --limit, or one with --request.' : 'No more were kept.';
  print();
  printParagraph(
    `These are ${formatNumber(exchanges.length)} of ${formatCount(requests, 'request')}. ${more}`,
    0,
    'dim',
  );
  if (others) printStandouts(highlights);
}

function printStandouts({ failed, moreFailed, slowest, slowestFrom }: Highlights): void {
  const newest = failed.slice(-FAILED_SHOWN).map((number) => `#${number}`);
  const earlier = failed.length - newest.length;
  const rest = earlier > 0 || moreFailed ? ` and ${moreFailed ? 'at least ' : ''}${formatNumber(earlier)} earlier` : '';
  if (newest.length > 0) printFact('failed', newest.join(', ') + rest);
  const times = slowest.map(({ number, durationMs }) => `#${number} (${formatDuration(durationMs)})`);
  printFact('slowest', times.join(', ') + (slowestFrom > 1 ? `, from #${slowestFrom} on` : ''));
}
