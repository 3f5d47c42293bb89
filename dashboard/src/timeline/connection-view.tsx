import type { VNode } from 'preact';
import { useEffect, useMemo, useState } from 'preact/hooks';
import type { JoinedTimeline } from '../../../src/model/api.js';
import type { Highlights } from '../../../src/model/chain.js';
import { formatCount, formatNumber } from '../../../src/model/format.js';
import { eventsOf } from '../../../src/model/phases.js';
import { connectionHref } from '../lib/href.js';
import type { Query } from '../lib/location.js';
import { Notice, Progress } from '../parts.js';
import { Details } from './details.js';
import { Headline } from './headline.js';
import { lanesOf } from './lanes.js';
import { logLines, logWindow } from './log.js';
import { covers, isFull, WINDOW } from './pages.js';
import { useHighlights, useTimeline } from './use-timeline.js';
import { Waterfall } from './waterfall.js';

interface Props {
  id: string;
  query: Query;
  jaegerUrl: string | null;
}

/** The highlights come first, since they say which of the connection's requests to load. */
export function ConnectionView(props: Props): VNode {
  const live = useHighlights(props.id, props.query.request);
  return (
    <>
      <Progress of={live} />
      {live.data && <Connection {...props} highlights={live.data} quiet={!!live.error} />}
    </>
  );
}

/** `quiet`: an error is on the page already. */
function Connection({
  id,
  query,
  jaegerUrl,
  highlights,
  quiet,
}: Props & { highlights: Highlights; quiet: boolean }): VNode {
  const asked = Number(query.request) || undefined;
  const [opensAt] = useState(highlights.focus?.number);
  const [anchor, setAnchor] = useState(parseInt(query.row ?? '') || opensAt);
  const live = useTimeline(id, query.from, anchor);
  const timeline = live.data;
  useEffect(() => {
    if (asked && timeline && !query.row && !covers(timeline, asked)) setAnchor(asked);
  }, [asked, timeline]);

  const lanes = useMemo(() => (timeline ? lanesOf(timeline, highlights.chain) : []), [timeline, highlights]);
  const row = query.row ?? (asked ?? opensAt)?.toString();
  return (
    <>
      {!quiet && <Progress of={live} />}
      {timeline && (
        <>
          {asked && !highlights.focus && !lanes.some(({ key }) => key === query.request) && (
            <Notice tone="warning">
              The recording has no request {formatNumber(asked)} on this connection, which carried{' '}
              {formatNumber(timeline.requests)}.
            </Notice>
          )}
          <Headline timeline={timeline} highlights={highlights} />
          {timeline.gaps > 0 && (
            <Notice tone="warning">
              {formatCount(timeline.gaps, 'record')} of this connection could not be kept, so its timeline has holes.
            </Notice>
          )}
          <div class="connection">
            <div class="stack">
              <Pager timeline={timeline} />
              {timeline.lowerBounds ? (
                <p class="panel quiet">
                  A snapshot has no timeline: the kernel does not know when this connection opened, or what it carried.
                </p>
              ) : (
                <>
                  <Waterfall timeline={timeline} highlights={highlights} lanes={lanes} row={row} query={query} />
                  <Log timeline={timeline} request={highlights.focus?.number} />
                </>
              )}
            </div>
            <Details
              timeline={timeline}
              highlights={highlights}
              lane={lanes.find(({ key }) => key === row)}
              jaegerUrl={jaegerUrl}
            />
          </div>
        </>
      )}
    </>
  );
}

function Pager({ timeline }: { timeline: JoinedTimeline }): VNode | null {
  const { id, exchanges, moreExchanges, requests } = timeline;
  const [first, last] = [exchanges[0]?.number ?? requests + 1, exchanges.at(-1)?.number ?? requests];
  const later = moreExchanges.after && isFull(timeline);
  if (!moreExchanges.before && !later) return null;
  return (
    <p class="line pager">
      <span class="muted grow">
        {exchanges.length > 0 &&
          `Requests ${formatNumber(first)} to ${formatNumber(last)} of ${formatNumber(requests)}`}
      </span>
      {moreExchanges.before && <a href={connectionHref(id, { from: Math.max(1, first - WINDOW) })}>Earlier requests</a>}
      {later && <a href={connectionHref(id, { from: last + 1 })}>Later requests</a>}
    </p>
  );
}

function Log({ timeline, request }: { timeline: JoinedTimeline; request: number | undefined }): VNode {
  const all = useMemo(() => eventsOf(timeline), [timeline]);
  const events = logWindow(all, request);
  return (
    <section class="panel log" aria-label="Log">
      <header>
        <h2>Log</h2>
        <span class="muted grow">
          {events.length < all.length &&
            `${events.length} of ${formatNumber(all.length)} events; “Copy log” takes them all`}
        </span>
      </header>
      <pre tabIndex={0}>{logLines(events, timeline.role).join('\n')}</pre>
    </section>
  );
}
