import type { VNode } from 'preact';
import type { IdleCount } from '../../../src/model/api.js';
import { formatDuration, formatNumber } from '../../../src/model/format.js';
import { percent } from '../lib/text.js';
import { idleAxis, sum, type IdleAxis, type ListOf } from './series.js';

const TITLES = { server: 'Server closed', client: 'Client closed', unknown: 'Closer unknown' };

const span = ({ fromMs, toMs }: IdleCount): string =>
  fromMs === 0 ? `under ${formatDuration(toMs)}` : `${formatDuration(fromMs)} to ${formatDuration(toMs)}`;

/** A histogram for each side over one axis. Each has its own height, so a spike shows on the quieter side too. */
export function IdleHistogram({ idle, listOf }: { idle: IdleCount[]; listOf: ListOf }): VNode {
  if (idle.length === 0) return <p class="quiet">No idle connection closed in this time.</p>;
  const axis = idleAxis(idle);
  return (
    <div class="histogram">
      {(['server', 'client', 'unknown'] as const).map((by) => {
        const bins = idle.filter((bin) => bin.by === by);
        return (
          (bins.length > 0 || by !== 'unknown') && <Side title={TITLES[by]} bins={bins} axis={axis} listOf={listOf} />
        );
      })}
      <div class="ticks" aria-hidden="true">
        {axis.ticks.map(({ ms, label }) => (
          <small style={{ left: percent(axis.at(ms)) }}>{label}</small>
        ))}
      </div>
    </div>
  );
}

function Side({
  title,
  bins,
  axis,
  listOf,
}: {
  title: string;
  bins: IdleCount[];
  axis: IdleAxis;
  listOf: ListOf;
}): VNode {
  // Closes straight after a response can be so many that, as a bar, they would flatten every spike.
  const atOnce = bins.find(({ fromMs }) => fromMs === 0);
  const bars = bins.filter((bin) => bin !== atOnce);
  const peak = bars.toSorted((a, b) => b.connections - a.connections)[0];
  const listFor = ({ by, fromMs, toMs }: IdleCount): string => listOf({ by, idleMs: `${fromMs}..${toMs}` });
  return (
    <div role="group" aria-label={title}>
      <div class="line">
        <span>
          {title} <b>{formatNumber(sum(bins.map((bin) => bin.connections)))}</b>
        </span>
        <small class="grow clip">
          {atOnce && (
            <a href={listFor(atOnce)} title={`After idling ${span(atOnce)}`}>
              {formatNumber(atOnce.connections)} right after a response
            </a>
          )}
        </small>
        <small class="clip">{peak && `most after ${span(peak)}`}</small>
      </div>
      <div class="bins">
        {axis.ticks.map(({ ms }) => (
          <span class="rule" style={{ left: percent(axis.at(ms)) }} />
        ))}
        {bars.map((bin) => (
          <a
            key={bin.fromMs}
            class={bin === peak ? 'peak' : undefined}
            href={listFor(bin)}
            title={`${formatNumber(bin.connections)} after idling ${span(bin)}`}
            style={{ left: percent(axis.at(bin.fromMs)), width: percent(axis.at(bin.toMs) - axis.at(bin.fromMs)) }}
          >
            <i style={{ height: percent(bin.connections / peak!.connections) }} />
          </a>
        ))}
      </div>
    </div>
  );
}
