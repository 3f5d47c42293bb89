import { Fragment, type VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Findings } from '../../../src/model/api.js';
import { CAUSES } from '../../../src/model/causes.js';
import { formatCount, formatNumber, printable } from '../../../src/model/format.js';
import { currentFirst, explainStopped } from '../../../src/model/stopped.js';
import type { Finding, Severity } from '../../../src/model/views.js';
import { connectionHref, href, pick } from '../lib/href.js';
import { useLive, type Live } from '../lib/live.js';
import type { Query } from '../lib/location.js';
import { clockTime, withLocalTimes } from '../lib/text.js';
import { Glyph, Notice, Panel, Progress, type Tone } from '../parts.js';

const TONES: Record<Severity, Tone> = { error: 'trouble', warning: 'warning', info: 'routine' };
/** So that the charts stay on the first screen. */
const SHOWN_AT_FIRST = 3;
const EXAMPLES = 3;

/** The doctor needs both ends of a connection, so the `role` filter is applied to its answer, and not sent to it. */
export function useFindings(query: Query): Live<Findings> {
  const { data, error } = useLive<Findings>(href('/api/findings', pick(query, ['since', 'until', 'service'])), 2000);
  const findings = currentFirst(data?.findings.filter(({ role }) => !query.role || role === query.role) ?? []);
  return { error, data: data && { ...data, findings } };
}

export function FindingsPanel({ query }: { query: Query }): VNode {
  const report = useFindings(query);
  const [all, setAll] = useState(false);
  const { findings = [], unexplained = [], requests, checked, at } = report.data ?? {};
  const scope = pick(query, ['since', 'until', 'service']);
  const more = findings.length - SHOWN_AT_FIRST;

  return (
    <Panel
      title="Findings"
      note={checked && `${formatCount(checked.connections, 'connection')} checked at ${clockTime(at!)}`}
      action={
        more > 0 && (
          <button class="plain" aria-expanded={all} onClick={() => setAll(!all)}>
            {all ? 'Show fewer' : `Show all ${findings.length}`}
          </button>
        )
      }
    >
      <Progress of={report} doing="The doctor is looking…" />
      {checked && findings.length === 0 && (
        <p class="quiet">
          None of the doctor’s {formatCount(checked.rules.length, 'rule')} found anything{query.role && ' on this side'}
          .
        </p>
      )}
      {!!checked?.skipped && (
        <Notice tone="warning">
          {formatCount(checked.skipped, 'connection')} could not be checked. Choose a shorter time.
        </Notice>
      )}
      <ol class="findings">
        {(all ? findings : findings.slice(0, SHOWN_AT_FIRST)).map((finding) => (
          <FindingRow finding={finding} />
        ))}
      </ol>
      {!!requests?.errorStatuses.length && (
        <p class="quiet remark">
          Answered with an error status:{' '}
          {requests.errorStatuses.map(({ status, count }, index) => (
            <Fragment key={status}>
              {index > 0 && ', '}
              <a href={href('/requests', { ...scope, status })}>
                {status} ({formatNumber(count)})
              </a>
            </Fragment>
          ))}
        </p>
      )}
      {!!requests?.grpcStatuses.length && (
        <p class="quiet remark">
          Answered with a gRPC error:{' '}
          {requests.grpcStatuses.map(({ name, count }) => `${name} (${formatNumber(count)})`).join(', ')}
        </p>
      )}
      {unexplained.length > 0 && (
        <p class="quiet remark">
          Failed in a way that no rule explains:{' '}
          {unexplained.map(({ cause, count }, index) => (
            <Fragment key={cause}>
              {index > 0 && ', '}
              <a href={href('/connections', { ...scope, cause })}>
                {CAUSES[cause].label} ({formatNumber(count)})
              </a>
            </Fragment>
          ))}
        </p>
      )}
    </Panel>
  );
}

function FindingRow({ finding }: { finding: Finding }): VNode {
  const { rule, severity, summary, fix, connections, count, service, stopped } = finding;
  const [first, last] = [clockTime(finding.firstSeenAt), clockTime(finding.lastSeenAt)];
  const tone = stopped ? 'routine' : TONES[severity];
  return (
    <li class={stopped ? 'stopped' : undefined}>
      <span class="cell">
        <span class={`outcome ${tone}`}>
          <Glyph tone={tone} />
          <b>{stopped ? `${severity}, stopped` : severity}</b>
        </span>
        <a href={href('/', { service })}>{printable(service)}</a>
        <small class="mono">{rule}</small>
      </span>
      <span class="cell">
        <span>{withLocalTimes(summary)}</span>
        <span class="muted">
          <b>Fix:</b> {withLocalTimes(fix)}
        </span>
        <small class="seen">
          {first === last ? `Seen at ${last}.` : `First seen at ${first}, last at ${last}.`}{' '}
          {stopped && <b>{printable(explainStopped(stopped, clockTime))}</b>}
        </small>
      </span>
      <span class="cell examples">
        {count > Math.min(EXAMPLES, connections.length) && <small>{formatCount(count, 'connection')}:</small>}
        <span>
          {connections.slice(0, EXAMPLES).map((id) => (
            <a key={id} class="mono" href={connectionHref(id)}>
              {id}
            </a>
          ))}
        </span>
      </span>
    </li>
  );
}
