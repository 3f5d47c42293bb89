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

export function attach(tracer: Tracer): void {
  patchDials();
  patchSockets();
  patchServers(tracer);
  patchClients(tracer);
  patchUndici(tracer);
  patchHttp2(tracer);
  // Last, so that it sees which sockets the others have claimed as they were dialled.
  patchRaw(tracer);
}
