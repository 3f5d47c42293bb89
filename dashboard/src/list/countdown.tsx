import type { VNode } from 'preact';
import { formatDuration, printable } from '../../../src/model/format.js';
import type { Waiting } from '../../../src/model/views.js';
import { percent } from '../lib/text.js';
import { Glyph } from '../parts.js';

export function Countdown({ waiting, observed }: { waiting: Waiting; observed: boolean }): VNode {
  const { deadline, since, waitedMs } = waiting;
  if (!deadline) {
    // From outside, the timers at either end cannot be seen.
    if (observed) return <span class="muted">no timer known</span>;
    return (
      <span class="outcome warning">
        <Glyph tone="warning" />
        <b>no timer</b>
      </span>
    );
  }
  // From the server's figures alone, so that the reader's clock does not matter.
  const allowedMs = Date.parse(deadline.at) - Date.parse(since);
  const leftMs = allowedMs - waitedMs;
  return (
    <span class="countdown">
      <span class="line spread">
        <b>{leftMs >= 0 ? `in ${formatDuration(leftMs)}` : `${formatDuration(-leftMs)} overdue`}</b>
        <small class="clip">{printable(deadline.timer)}</small>
      </span>
      <span class="meter">
        <i style={{ width: percent(Math.max(0, leftMs) / (allowedMs || 1)) }} />
      </span>
    </span>
  );
}
