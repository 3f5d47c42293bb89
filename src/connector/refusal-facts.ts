import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import type { ConnectorSettings } from './options.js';

/** The setting and the numbers behind a refused keep-alive. */
export function refusalFacts(refusal: CloseCause, status: number, settings: ConnectorSettings): Facts | undefined {
  switch (refusal) {
    case 'status_drops_connection':
      return { status, setting: 'dropOnStatus' };
    case 'expectation_refused':
      return { status };
    case 'max_keep_alive_requests':
      return { setting: 'maxKeepAliveRequests', limit: settings.maxKeepAliveRequests };
    case 'max_swallow_size':
      return { status, setting: 'maxSwallowSize', limit: settings.maxSwallowSize };
    default:
      return undefined;
  }
}
