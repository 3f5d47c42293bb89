import { once } from 'node:events';
import net from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import {
  parseDescriptorLimit,
  parseStat,
  parseTcpTable,
  socketInodeOf,
} from '../../../src/observe/kernel/proc-text.js';
import { listenersOf } from '../../support/listeners.js';

const TCP = `  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode
   0: 0100007F:8576 0100007F:1B58 06 00000000:00000000 03:00001674 00000000     0        0 0 3 0000000018fc71b7
10432: 0700000A:857C 0900000A:1538 01 00000003:0001F600 01:0000004B 0000000B 100000        0 1433112 2 0000000003b6846c 160 0 0 1 -1
`;

const TCP6 = `  sl  local_address                         remote_address                        st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode
   0: 00000000000000000000000000000000:1B58 00000000000000000000000000000000:0000 0A 00000000:00000003 00:00000000 00000000     0        0 1433103 4 0000000041013202 100 0 0 10 0
   1: 0000000000000000FFFF00000100007F:1B58 0000000000000000FFFF00000100007F:857C 08 00000000:00000006 02:00000010 00000000    33        0 1433113 1 00000000d1bc9539 20 0 0 10 -1
   2: 000080FE000000000000000001000000:0016 B80D0120000000000000000002000000:C000 01 0039B600:00000000 04:0000005A 00000000     0        0 1433107 2 0000000081866177 20 0 0 15 -1
`;

test('a row of net/tcp gives its queues, its timer and its owner, and a short row has no timeout', () => {
  const [closed, open] = parseTcpTable(TCP, 'LE');
  expect(closed).toMatchObject({ state: 'TIME_WAIT', inode: 0, timer: 'time_wait', retryMs: undefined });
  expect(open).toEqual({
    state: 'ESTABLISHED',
    local: { address: '10.0.0.7', port: 34_172 },
    peer: { address: '10.0.0.9', port: 5432 },
    sendQueue: 3,
    receiveQueue: 128_512,
    inode: 1_433_112,
    uid: 100_000,
    timer: 'retransmit',
    retries: 11,
    retryMs: 1600,
  });
});

test('IPv6 addresses are spelt as Node spells them, and mapped ones as IPv4', () => {
  expect(parseTcpTable(TCP6, 'LE').map(({ state, local, peer }) => [state, local.address, peer.address])).toEqual([
    ['LISTEN', '::', '::'],
    ['CLOSE_WAIT', '127.0.0.1', '127.0.0.1'],
    ['ESTABLISHED', 'fe80::1', '2001:db8::2'],
  ]);
});

test('a big-endian machine prints addresses the other way round', () => {
  expect(parseTcpTable(TCP.replaceAll('0100007F', '7F000001'), 'BE')[0].local.address).toBe('127.0.0.1');
});

test.each(['nginx', 'a b) R 7 (c', 'two\nlines', '', '"),("x",pid=1'])('a process may be called %j', (name) => {
  const stat = `42 (${name}) S 17 42 42 0 -1 4194560 100 0 0 0 1 2 0 0 20 0 1 0 98765 1000 200\n`;
  expect(parseStat(stat)).toEqual({ name, state: 'S', parent: 17, birth: 98_765 });
});

test('the limit on descriptors is the soft one', () => {
  const limits = (soft) => `Max processes  63 63 processes\nMax open files            ${soft}    524288    files\n`;
  expect([1024, 'unlimited'].map((soft) => parseDescriptorLimit(limits(soft)))).toEqual([1024, undefined]);
});

test('only a socket has an inode to look up', () => {
  expect(['socket:[77]', 'pipe:[78]', '/tmp/socket:[79]'].map(socketInodeOf)).toEqual([77, undefined, undefined]);
});

test.runIf(process.platform === 'linux')("a process's listeners are found for as long as it listens", async () => {
  const server = net.createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const endpoint = { address: '127.0.0.1', port: (server.address() as net.AddressInfo).port };
  expect(listenersOf(process.pid)).toContainEqual(endpoint);
  await once(server.close(), 'close');
  expect(listenersOf(process.pid)).not.toContainEqual(endpoint);
});
