import { describe, expect, test } from 'vitest';
import { portShortages, SocketRoles } from '../../src/lifecycle/socket-roles.js';
import { isInDoubt, standingOf } from '../../src/lifecycle/sockets.js';
import { socket } from '../support/kernel.js';

test.each([
  ['open', 40_000, { quietMs: 40_000 }],
  ['open', 5, { info: { sentAgoMs: 40_000, receivedAgoMs: 5 } }],
  // It was silent for an hour, and its FIN came 2 s ago.
  ['peer_closed', 2000, { state: 'CLOSE_WAIT', quietMs: 3_600_000, info: { ackedAgoMs: 2000 } }],
  ['peer_not_closing', 9000, { state: 'FIN_WAIT2', quietMs: 9000 }],
  ['closing', 0, { state: 'FIN_WAIT2', inode: 0, info: null }],
  ['closing', 0, { state: 'LAST_ACK', inode: 0, sendQueue: 1, timer: 'retransmit', retries: 6, retryMs: 12_800 }],
  ['unread', 1000, { receiveQueue: 9, quietMs: 1000 }],
  ['open', 999, { receiveQueue: 9, quietMs: 999 }],
  ['peer_not_reading', 5000, { sendQueue: 9, timer: 'probe', info: { sentAgoMs: 5000 } }],
  // After an hour's silence, its data has waited for 200, 400 and 800 ms.
  ['unacknowledged', 1400, { sendQueue: 9, timer: 'retransmit', retries: 3, retryMs: 1600, quietMs: 3_600_000 }],
  ['open', 0, { sendQueue: 9, timer: 'retransmit', retryMs: 200 }],
  ['unaccepted', 3000, { state: 'CLOSE_WAIT', inode: 0, quietMs: 3000 }],
  // Its times count from the machine's boot.
  ['connecting', 7000, { state: 'SYN_SENT', retries: 3, retryMs: 8000, quietMs: 1e9 }],
  // Newer kernels repeat the first few SYNs a second apart.
  ['connecting', 3000, { state: 'SYN_SENT', retries: 3, retryMs: 1000 }],
] as const)('a socket is %s for at least %i ms: %j', (condition, forMs, given) => {
  expect(standingOf(socket(given))).toEqual({ condition, forMs });
});

describe('a second look', () => {
  const after = (first, second) => standingOf(socket(first), second && socket(second), 1000).condition;

  test('is needed only for what is held up and too young to tell', () => {
    const sockets = [{}, { receiveQueue: 9 }, { receiveQueue: 9, quietMs: 1000 }, { state: 'CLOSE_WAIT', info: null }];
    expect(sockets.map((given) => isInDoubt(socket(given as object)))).toEqual([false, true, false, true]);
  });

  test('tells input that piles up from input that is being read', () => {
    const first = { receiveQueue: 50, info: { bytesReceived: 50 } };
    expect(after(first, { receiveQueue: 90, info: { bytesReceived: 90 } })).toBe('unread');
    expect(after(first, { receiveQueue: 50, info: { bytesReceived: 90 } })).toBe('open');
    expect(after(first, undefined)).toBe('open');
  });

  test('proves nothing of unread input without the counters', () => {
    const waiting = socket({ receiveQueue: 40, info: null });
    expect(standingOf(waiting, waiting, 1000)).toEqual({ condition: 'unread', forMs: 0 });
  });

  test('tells a shut window from a slow one', () => {
    const shut = (bytesAcked) => ({ sendQueue: 9, timer: 'probe', info: { bytesAcked } });
    expect([after(shut(5), shut(5)), after(shut(5), shut(6))]).toEqual(['peer_not_reading', 'open']);
  });

  test('calls an accept queue full only past its backlog, and both times', () => {
    const queue = (receiveQueue, sendQueue = 8) => ({ state: 'LISTEN', receiveQueue, sendQueue });
    expect(after(queue(9), queue(9))).toBe('queue_full');
    expect([after(queue(8), queue(8)), after(queue(9), queue(0)), after(queue(9, 0), queue(9, 0))]).toEqual(
      Array(3).fill('listening'),
    );
  });
});

const at = (address, port) => ({ address, port });

test("a socket is a server's by its listener, and without one by its ports", () => {
  const listeners = [at('0.0.0.0', 80), at('::', 40_001), at('10.0.0.9', 40_002)];
  const roles = new SocketRoles(
    listeners.map((local) => socket({ state: 'LISTEN', local })),
    undefined,
  );
  const side = (own, theirs, address = '10.0.0.1') =>
    roles.sideOf(socket({ local: at(address, own), peer: at('10.0.0.2', theirs) }));
  expect([side(80, 22), side(40_001, 22), side(40_002, 22, '10.0.0.9'), side(443, 50_000)]).toEqual(
    Array(4).fill('server'),
  );
  expect([side(40_002, 22), side(80, 22, '::1'), side(50_000, 65_000), side(33_000, 50_051)]).toEqual(
    Array(4).fill('client'),
  );
});

describe('ports', () => {
  const taken = (count, given = {}, peer = at('10.0.0.2', 80)) =>
    Array.from({ length: count }, (_, index) => socket({ local: at('10.0.0.1', 100 + index), peer, ...given }));
  const short = (sockets, reuse = 'loopback') => [
    ...portShortages(sockets, { low: 100, high: 199, reuse } as never).values(),
  ];

  test('run short at nine tenths, for each peer by itself', () => {
    expect(short(taken(90))).toEqual([{ used: 90, limit: 100 }]);
    expect(short([...taken(89), ...taken(89, {}, at('10.0.0.2', 81))])).toEqual([]);
  });

  test('in TIME_WAIT count only where they cannot be taken again', () => {
    const closed = { state: 'TIME_WAIT' };
    expect(short(taken(100, closed))).toHaveLength(1);
    expect(short(taken(100, closed), 'everywhere')).toEqual([]);
    expect(short(taken(100, closed, at('127.0.0.1', 80)))).toEqual([]);
  });
});
