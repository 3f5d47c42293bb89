// Real captures of network faults and their healthy look-alikes, from each side and from both.
import { existsSync, readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/index.js';
import { Importer } from '../../src/observe/capture/importer.js';
import { startRecording } from '../support/recording.js';

const SAME = Symbol('as in the column before');

// prettier-ignore
const CASES = [
  // The findings from the client's file, from the server's, and from both, with the failed requests of each.
  ['mtu-response', 'error mtu_black_hole 1', SAME, SAME],
  ['mtu-upload', 'error mtu_black_hole', '', 'error mtu_black_hole'],
  ['mtu-ipv6-tls', 'error mtu_black_hole', SAME, SAME],
  ['mtu-icmp-ignored', 'error mtu_black_hole 1', SAME, SAME],
  ['mtu-probing', '', 'warning mtu_black_hole', SAME],
  ['mtu-icmp-works', '', SAME, SAME],
  ['path-down', 'error packet_loss 1', 'warning packet_loss', 'error packet_loss 1'],
  ['firewall-rst', 'error middlebox_reset 3', '', 'error middlebox_reset 3'],
  ['reset-same-ttl', 'error middlebox_reset 1', '', 'error middlebox_reset 1'],
  ['reset-unmarked', 'error failed_requests 2', '', 'error failed_requests 1, error middlebox_reset 1'],
  ['reset-response', 'error failed_requests 1', 'error middlebox_reset', 'error middlebox_reset 1'],
  ['reset-ipv6-tls', 'error middlebox_reset', '', 'error middlebox_reset'],
  ['reset-by-server', 'error failed_requests 1', SAME, SAME],
  ['nat-reset', 'error middlebox_reset 1', '', 'error middlebox_reset 1'],
  ['nat-drop', 'error stale_reuse', '', 'error stale_reuse'],
  ['nat-drop-tls', 'error stale_reuse', '', 'error stale_reuse'],
  ['keep-alive', '', SAME, SAME],
  ['icmp-prohibited', 'error connect_failing 1', '', 'error connect_failing 1'],
  ['backlog-gunicorn', 'warning accept_backlog', SAME, SAME],
  ['backlog-ipv6', 'warning accept_backlog', SAME, SAME],
  ['burst', '', SAME, SAME],
  ['nagle-uvicorn', 'warning nagle_stall', SAME, SAME],
  ['nagle-client', 'warning nagle_stall', SAME, SAME],
  ['no-delay', '', SAME, SAME],
  ['zerowindow', 'error slow_reader 1', SAME, SAME],
  ['upload-unread', 'warning slow_reader', SAME, SAME],
  ['upload-paused', '', SAME, SAME],
  ['loss-both-ways', 'warning packet_loss, warning packet_loss', SAME, SAME],
  ['loss-with-syns', 'warning no_reuse, warning packet_loss', 'warning no_reuse, warning packet_loss, warning packet_loss', SAME],
  ['loss-light', '', SAME, SAME],
  ['congestion', '', SAME, SAME],
  ['offload', '', SAME, SAME],
  ['any-interface', '', SAME, SAME],
  ['any-interface-ipv6', '', SAME, SAME],
] as const;

const VANTAGES = { client: ['client', 'router'], server: ['server'], both: ['client', 'server'] };
type Vantage = keyof typeof VANTAGES;

function fileOf(name: string, side: string) {
  const [plain, packed] = [`${name}-${side}.pcap`, `lab/${name}-${side}.pcap.gz`].map(
    (path) => new URL(`../observe/capture/network/${path}`, import.meta.url),
  );
  if (existsSync(plain)) return readFileSync(plain);
  return existsSync(packed) ? gunzipSync(readFileSync(packed)) : undefined;
}

/** Every case has a server port of its own, so one file holds them all. */
async function importAll(sides: string[]) {
  const recording = await startRecording({}, { lossless: true });
  const tallies = new Map();
  for (const [name] of CASES) {
    for (const file of sides.flatMap((side) => fileOf(name, side) ?? [])) {
      const importer = new Importer(recording.recorder, name);
      importer.push(file);
      importer.close();
      tallies.set(name, importer.tally);
    }
  }
  await recording.stop();
  const portOf = (name: string) => (tallies.has(name) ? recording.show(tallies.get(name).firstId).server.port : 1);
  return {
    tallies,
    findings: (name: string) => recording.query((store) => diagnose(store, { port: portOf(name) })).findings,
    connections: (name: string) => recording.list({ port: portOf(name) }).reverse(),
  };
}

const seen = {} as Record<Vantage, Awaited<ReturnType<typeof importAll>>>;
beforeAll(async () => {
  for (const [vantage, sides] of Object.entries(VANTAGES)) seen[vantage] = await importAll(sides);
});

describe.each(CASES)('%s', (name, ...columns) => {
  test.each(Object.keys(VANTAGES).map((vantage, index) => [vantage, index]))('from %s', (vantage, index) => {
    const found = seen[vantage]
      .findings(name)
      .map(({ severity, rule, failedRequests }) => `${severity} ${rule} ${failedRequests || ''}`.trim());
    expect(found.sort().join(', ')).toBe(columns.slice(0, index + 1).findLast((column) => column !== SAME));
  });
});

// prettier-ignore
test.each([
  ['mtu-response', 'server', /resent a segment of 1,448 bytes 7 times .* up to 238 bytes had passed/],
  ['mtu-response', 'client', /17 KB which never came.* Capture at the server too/],
  ['mtu-upload', 'client', /from the client at 10.77.1.2 to the server .* \(POST \/upload\)/],
  ['mtu-icmp-ignored', 'server', /\(MTU 1,300\) from 10.77.2.1 came back, but the server did not act on it/],
  ['mtu-ipv6-tls', 'server', /ICMPv6 "packet too big"/],
  ['firewall-rst', 'client', /its TTL was 64, where the server's packets have 63, and 3.0 s later/],
  ['firewall-rst', 'both', /reset 3 connections .* the server never saw the request/],
  ['nat-reset', 'client', /probably reset 1 connection .* silent for 3.2 s.* keep-alive probes.* Capture at the server too/],
  ['reset-unmarked', 'client', /The server, or something on the way to it, cut it.* a record of both ends/],
  ['icmp-prohibited', 'client', /its SYN drew ICMP "administratively prohibited" from 10.77.1.1.* A firewall at 10.77.1.1 rejects/],
  ['backlog-gunicorn', 'server', /^5 of 8 connections .* reached its host/],
  ['backlog-gunicorn', 'both', /^5 of 8 connections/],
  ['nagle-uvicorn', 'client', /^The server .* 19 of 20 responses for about 43 ms each.* TCP_NODELAY/],
  ['nagle-client', 'client', /^The client .* 7 of 8 requests/],
  ['zerowindow', 'server', /^The client .* shut for 4.9 s.* probably at its send timeout/],
  ['upload-unread', 'client', /^The server .* stopped reading/],
])('%s from %s says %s', (name, vantage, says) => {
  const [{ summary, fix }] = seen[vantage].findings(name);
  expect(`${summary} ${fix}`).toMatch(says);
});

test('no loss on the path is blamed on the capture', () => {
  const tallies = Object.values(seen).flatMap((each) => [...each.tallies]);
  expect(tallies.filter(([, tally]) => tally.withGaps > 0).map(([name]) => name)).toEqual([]);
});

test('the close is told by what the network did', () => {
  expect(seen.client.connections('firewall-rst')[0].close).toMatchObject({ cause: 'middlebox_reset', by: 'unknown' });
  expect(seen.client.connections('reset-by-server')[0].close).toMatchObject({ cause: 'server_aborted', by: 'server' });
  expect(seen.client.connections('zerowindow')[0].close.cause).toBe('write_timeout');
  expect(seen.server.connections('mtu-response')[0].waiting.explanation).toMatch(/^Waiting on the network for 35 s/);
});

test('a healthy connection keeps nothing', () => {
  expect(seen.client.connections('burst').map(({ transport }) => transport.tcp)).toEqual(Array(10).fill(undefined));
});

test('where each packet was captured twice, only the tail-loss probes were sent again', () => {
  expect(seen.client.connections('any-interface')[0].transport.tcp).toMatchObject({
    client: { segments: 126, retransmissions: 6, needless: 6 },
    server: { segments: 123, retransmissions: 3, needless: 3 },
  });
});

test('probes are no retransmissions', () => {
  const { client } = seen.server.connections('keep-alive')[0].transport.tcp;
  expect(client).toEqual({ keepAlives: 3, hops: 1, roundTripMs: expect.any(Number) });
  const { server } = seen.server.connections('zerowindow')[0].transport.tcp;
  expect(server).toMatchObject({ windowProbes: 4, retransmissions: 1, needless: 1 });
  expect(server.lossMs).toBeUndefined();
});
