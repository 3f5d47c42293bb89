import { lineWidth, print, styled, textOf, type Span } from './terminal.js';

const GAP = '  ';
/** Less than this of a cut sentence is not worth reading. */
const LEAST_REST = 24;

export interface Column<Row> {
  title: string;
  cell(row: Row): Span;
  right?: boolean;
  /** A longer cell is cut. */
  most?: number;
  /** Where the terminal is too narrow, columns with this are left out, the highest first. */
  spare?: number;
  /** The last column may take the rest of the line, and is cut at the terminal's edge. */
  rest?: boolean;
}

/** Prints rows in batches under one heading. Columns only widen, so that later batches stay aligned where they can. */
export class Table<Row> {
  #columns: (Column<Row> & { width: number })[];
  #started = false;

  constructor(columns: Column<Row>[]) {
    this.#columns = columns.map((column) => ({ ...column, width: column.title.length }));
  }

  /** `under` prints whatever belongs beneath a row. */
  print(rows: readonly Row[], under?: (row: Row) => void): void {
    if (rows.length === 0) return;
    for (const column of this.#columns) {
      const longest = rows.reduce((most, row) => Math.max(most, textOf(column.cell(row)).length), 0);
      column.width = Math.max(column.width, Math.min(longest, column.most ?? Infinity));
    }
    if (!this.#started) {
      this.#started = true;
      this.#dropWhatDoesNotFit();
      this.#printLine((column) => styled('dim', column.title));
    }
    for (const row of rows) {
      this.#printLine((column) => column.cell(row));
      under?.(row);
    }
  }

  #dropWhatDoesNotFit(): void {
    const needed = (): number =>
      this.#columns.reduce(
        (sum, { width, rest }) => sum + (rest ? Math.min(width, LEAST_REST) : width) + GAP.length,
        -GAP.length,
      );
    const spares = this.#columns.filter(({ spare }) => spare).sort((a, b) => b.spare! - a.spare!);
    for (const spare of spares) {
      if (needed() > lineWidth()) this.#columns = this.#columns.filter((column) => column !== spare);
    }
  }

  #printLine(cellOf: (column: Column<Row>) => Span): void {
    const spans: Span[] = [];
    let used = 0;
    for (const column of this.#columns) {
      const cell = cellOf(column);
      const room = column.rest ? Math.max(LEAST_REST, lineWidth() - used) : column.width;
      const text = cut(textOf(cell), room);
      const padding = ' '.repeat(column.rest ? 0 : room - text.length);
      const span = styled(typeof cell === 'string' ? undefined : cell.style, text);
      spans.push(...(column.right ? [padding, span] : [span, padding]), GAP);
      used += column.width + GAP.length;
    }
    print(...spans);
  }
}

const cut = (text: string, width: number): string => (text.length > width ? `${text.slice(0, width - 1)}…` : text);
