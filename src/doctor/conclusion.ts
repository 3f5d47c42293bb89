// What the terminal and Markdown both say around the findings.
import { formatCount, formatNumber } from '../model/format.js';
import { explainSamples } from '../model/samples.js';
import { explainStopped } from '../model/stopped.js';
import type { Finding } from '../model/views.js';
import type { Report } from './diagnose.js';
import { sum } from './measure.js';
import { list, sentences } from './words.js';

export const moreThan = (examples: readonly string[], count: number): string =>
  count > examples.length ? ` and ${formatNumber(count - examples.length)} more` : '';

/** "shop, 2026-03-01 12:00:04 to 12:07:31 UTC". */
export function whereAndWhen({ service, firstSeenAt, lastSeenAt }: Finding): string {
  const [first, last] = [firstSeenAt, lastSeenAt].map((iso) => iso.slice(0, 19).replace('T', ' ')) as [string, string];
  const sameDay = first.slice(0, 10) === last.slice(0, 10);
  return `${service}, ${first}${first === last ? '' : ` to ${sameDay ? last.slice(11) : last}`} UTC`;
}

/** For a finding that has stopped: how long traffic has gone on without it. */
export function sinceThen({ stopped }: Finding): string | undefined {
  if (!stopped) return undefined;
  return explainStopped(stopped, (at) => `${at.slice(11, 19)} UTC`);
}

/** What was found and what was checked, in a few sentences. */
export function conclusion(report: Report): string {
  const { checked } = report;
  if (checked.connections === 0 && report.findings.length === 0) return 'There is no connection to check.';
  // A snapshot's connections have carried requests that nobody counted.
  const requests =
    checked.requests === 0 && checked.fromSnapshots ? '' : ` and ${formatCount(checked.requests, 'request')}`;
  const scope = formatCount(checked.connections, 'connection') + requests;
  return sentences([
    `${verdict(report)} in ${scope}, checked against ${checked.rules.length} rules.`,
    ...remarks(report),
  ]);
}

/** "Found 2 warnings". `inDoubt`: the caller knows of trouble that the report does not. */
export function verdict(report: Report, inDoubt = false): string {
  const counts = (['error', 'warning'] as const).flatMap((severity) => {
    const { length } = report.findings.filter((finding) => finding.severity === severity);
    return length === 0 ? [] : formatCount(length, severity);
  });
  if (counts.length > 0) return `Found ${counts.join(' and ')}`;
  return inDoubt || hasCaveat(report) ? 'No error or warning from the rules' : 'No problem found';
}

/** Whether there is trouble, or may be, that the errors and warnings do not show. */
export const hasCaveat = ({ findings, unexplained, requests, checked }: Report): boolean =>
  checked.skipped +
    checked.partial.length +
    unexplained.length +
    requests.errorStatuses.length +
    requests.grpcStatuses.length >
    0 || findings.some(({ severity, failedRequests }) => severity === 'info' && failedRequests > 0);

function remarks({ unexplained, requests, checked: { skipped, sampled, partial } }: Report): (string | false)[] {
  const { errorStatuses, grpcStatuses, cancelled } = requests;
  const total = (counts: readonly { count: number }[], noun: string): string =>
    formatCount(sum(counts.map(({ count }) => count)), noun);
  const statuses = errorStatuses.map(({ status, count }) =>
    errorStatuses.length > 1 ? `${status} × ${formatNumber(count)}` : `${status}`,
  );
  const grpc = grpcStatuses.map(({ name, count }) =>
    grpcStatuses.length > 1 ? `${name} × ${formatNumber(count)}` : name,
  );
  const causes = unexplained.map(({ cause, count }) => `${formatNumber(count)} ${cause}`);
  return [
    ...explainSamples(partial).map(({ explanation }) => explanation),
    skipped > 0 &&
      `${formatCount(skipped, 'older connection')} to further servers went unchecked: narrow it with --until, --service or --port.`,
    sampled.length > 0 &&
      `For ${list(sampled)}, so many connections qualified that only the newest of each kind were read.`,
    errorStatuses.length > 0 &&
      `${total(errorStatuses, 'request')} got an error status (${list(statuses)}): see "conntrace requests --status 5xx".`,
    errorStatuses.some(({ status }) => status === 502 || status === 504) &&
      "A 502 or 504 is usually a proxy's report that its upstream failed, so record that side too.",
    grpcStatuses.length > 0 &&
      `${total(grpcStatuses, 'gRPC call')} got an error status (${list(grpc)}): see "conntrace requests --failed".`,
    unexplained.length > 0 &&
      `${total(unexplained, 'connection')} failed in a way that no rule explains (${list(causes)}): see "conntrace list --cause ${unexplained[0]!.cause}".`,
    cancelled > 0 && `Callers cancelled ${formatCount(cancelled, 'request')}.`,
  ];
}
