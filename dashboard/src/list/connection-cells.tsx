// What the lists of connections share.
import type { VNode } from 'preact';
import type { ConnectionPage } from '../../../src/model/api.js';
import { printable } from '../../../src/model/format.js';
import { connectionHref } from '../lib/href.js';
import { endsText, requestLine } from '../lib/text.js';
import { StatusCode } from '../parts.js';
import type { Listed } from './search.js';
import type { Listing } from './use-page.js';

export type Row = ConnectionPage['connections'][number] & Listed;

export const CONNECTIONS: Listing<Row> = {
  name: 'connections',
  noun: 'connection',
  listed: ({ id, openedAt }) => ({ key: id, at: openedAt }),
  hrefOf: ({ id, matchedRequest }) => connectionHref(id, { request: matchedRequest?.number }),
};

/** The request that the filter matched or else the last, over who talks to whom. */
export function RequestCell({ connection }: { connection: Row }): VNode {
  const { requests, service, role, protocol } = connection;
  const request = connection.matchedRequest ?? connection.lastRequest;
  const unread = connection.lowerBounds ? 'requests not known' : protocol === 'tls' && 'TLS, not decoded';
  const nothing = requests > 0 ? 'requests not kept' : unread || 'no request';
  return (
    <span class="cell request">
      <span class="line">
        {request ? <code class="clip">{requestLine(request)}</code> : <span class="muted">{nothing}</span>}
        <StatusCode status={request?.status ?? null} />
      </span>
      <small class="clip">
        {printable(service)}
        {role === 'client' && ', outgoing'} · {endsText(connection)}
      </small>
    </span>
  );
}
