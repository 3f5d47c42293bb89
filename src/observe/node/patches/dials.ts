// Every socket that the program dials, whatever it will carry.
import { ATTEMPT_TIMER } from '../../../model/transport.js';
import { Dial } from '../../../sockets/dial.js';
import { dialOptions } from '../../../sockets/endpoints.js';
import { hiddenField } from '../hidden-field.js';
import type { NodeSocket } from '../internals.js';
import { settingOf } from '../limits.js';
import { observe } from './wrap.js';

const dns = process.getBuiltinModule('node:dns');
const net = process.getBuiltinModule('node:net');

export const dials = hiddenField<NodeSocket, Dial>();

export function patchDials(): void {
  observe(net.Socket.prototype, 'connect', {
    find: (socket: NodeSocket) => socket,
    before(socket, args: unknown[]) {
      const { host, path, lookup, autoSelectFamilyAttemptTimeout: own } = dialOptions(args);
      const name = host || 'localhost';
      if (path || net.isIP(name)) return dials.set(socket, new Dial(socket, {}));
      const { limit, setBy } = settingOf(ATTEMPT_TIMER, own ?? net.getDefaultAutoSelectFamilyAttemptTimeout());
      const ownLookup = !!lookup && lookup !== dns.lookup;
      return dials.set(socket, new Dial(socket, { host: name, ownLookup, attemptTimeout: { limit, setBy } }));
    },
  });
}
