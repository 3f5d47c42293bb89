// The columns that the grouped tables and the map's table share. Each figure leads to what it counts.
import type { VNode } from 'preact';
import { explainEstimate, reuseOf, type Estimated, type GroupOrder, type Totals } from '../../../src/model/groups.js';
import { href, type Params } from '../lib/href.js';
import { figure } from '../lib/text.js';

export const TOTAL_COLUMNS: { title: string; order?: GroupOrder; hint?: string }[] = [
  { title: 'Connections', order: 'connections' },
  { title: 'Open', order: 'open' },
  { title: 'Reused', hint: 'The share of connections that carried more than one request' },
  { title: 'Requests', order: 'requests' },
  { title: 'Failed', order: 'failed' },
];

export function TotalCells(props: { totals: Totals; estimated: Estimated; filter: Params }): VNode {
  const { totals, estimated, filter } = props;
  const cell = (count: number, rough: boolean, path: string, more: Params = {}): VNode => (
    <td class={more.failed && count > 0 ? 'number failed' : 'number'}>
      {count > 0 ? (
        <a href={href(path, { ...filter, ...more })}>{figure(count, rough)}</a>
      ) : (
        <span class="muted">{path === '/requests' && totals.requests === 0 && totals.joinedLate > 0 ? '?' : 0}</span>
      )}
    </td>
  );
  return (
    <>
      {cell(totals.connections, estimated.totals, '/connections')}
      {cell(totals.open, estimated.totals, '/open')}
      <td class="number">{reuseOf(totals)}</td>
      {cell(totals.requests, estimated.totals, '/requests')}
      {cell(totals.failed, estimated.failed, '/requests', { failed: true })}
    </>
  );
}

export function EstimateNote({ estimated, more }: { estimated?: Estimated; more: string | false }): VNode | null {
  const estimate = estimated && explainEstimate(estimated);
  if (!estimate && !more) return null;
  return (
    <footer class="muted">
      {more} {estimate && `${estimate} A shorter time is counted in full.`}
    </footer>
  );
}
