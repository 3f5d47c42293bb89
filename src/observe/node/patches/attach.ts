// This folder holds every wrapped method and every subscription. Channels are used where Node has one.
// Events are seen through `emit`, since a listener for 'error', 'timeout', 'upgrade' or 'clientError' changes a default.
// Node's modules are not imported: that would fix their named exports before other instrumentation has patched them.
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { patchClients } from './clients.js';
import { patchDials } from './dials.js';
import { patchHttp2 } from './http2.js';
import { patchRaw } from './raw.js';
import { patchServers } from './servers.js';
import { patchSockets } from './sockets.js';
import { patchUndici } from './undici.js';

/** For handing over what the process had open before. */
export interface Watchers {
  tracer: Tracer;
  listenerOf: ReturnType<typeof patchServers>;
  rawListenerOf: ReturnType<typeof patchRaw>;
  agents: ReturnType<typeof patchClients>;
  undici: ReturnType<typeof patchUndici>;
}

export function attach(tracer: Tracer): Watchers {
  patchDials();
  patchSockets();
  const listenerOf = patchServers(tracer);
  const agents = patchClients(tracer);
  const undici = patchUndici(tracer);
  patchHttp2(tracer);
  // Last, so that it sees which sockets the others have claimed as they were dialled.
  const rawListenerOf = patchRaw(tracer);
  return { tracer, listenerOf, rawListenerOf, agents, undici };
}
