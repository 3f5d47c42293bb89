// What the commands that end with the doctor's findings share.
import { moreThan, sinceThen, whereAndWhen } from '../doctor/index.js';
import type { Finding, Severity } from '../model/views.js';
import { print, printParagraph, styled, type Style } from './terminal.js';

const STYLES: Record<Severity, Style> = { error: 'red', warning: 'yellow', info: 'cyan' };

/** `withIds` is false where nothing was saved, since a connection's id then leads nowhere. */
export function printFinding(finding: Finding, withIds = true): void {
  const { severity, rule, summary, fix, connections, count } = finding;
  print(styled(STYLES[severity], severity), ' ', styled('bold', rule));
  printParagraph(summary, 2);
  printParagraph(`Fix: ${fix}`, 2, 'green');
  printParagraph(`Seen in: ${whereAndWhen(finding)}`, 2, 'dim');
  if (finding.stopped) printParagraph(`Stopped: ${sinceThen(finding)}`, 2, 'dim');
  if (withIds && count > 0)
    printParagraph(`Connections: ${connections.join(', ')}${moreThan(connections, count)}`, 2, 'dim');
  print();
}
