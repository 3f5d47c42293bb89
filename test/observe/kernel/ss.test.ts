import { expect, test } from 'vitest';
import { lastEntryAt, parseSs } from '../../../src/observe/kernel/ss-text.js';

const PAD = ' '.repeat(40);

const CURRENT = `State      Recv-Q Send-Q       Local Address:Port        Peer Address:Port Process${PAD}
FIN-WAIT-2 0      0                127.0.0.1:34194          127.0.0.1:7000  timer:(timewait,58sec,0) ino:0 sk:100b
\t${PAD}
ESTAB      0      3000             127.0.0.1:34172          127.0.0.1:7000  timer:(on,756ms,3) uid:1000 ino:1433112 sk:1014 cgroup:/user.slice <->
\t ts sack bbr wscale:10,10 rto:1600 backoff:3 rtt:0.008/0.004 mss:1448 pmtu:1500 rcvmss:536 advmss:65483 cwnd:1 bytes_sent:15 bytes_retrans:12 bytes_acked:41 bytes_received:7 segs_out:9 segs_in:1 data_segs_out:5 bbr:(bw:0bps,mrtt:0.008,pacing_gain:1,cwnd_gain:1) send 32741000000bps lastsnd:844 lastrcv:2516 lastack:2510 delivered:1 busy:2508ms unacked:2 retrans:1/4 lost:1 sacked:1 dsack_dups:2 notsent:100 minrtt:0.008 snd_wnd:65483${PAD}
LISTEN     3      2                        *:7000                   *:*     ino:1433103 sk:1015 cgroup:/ v6only:0 <->
\t bbr cwnd:10 unacked:3${PAD}
LISTEN     0      4096         127.0.0.53%lo:53               0.0.0.0:*     uid:101 ino:20 sk:1 <->
\t cubic cwnd:10
CLOSE-WAIT 6      0       [::ffff:127.0.0.1]:7000  [::ffff:127.0.0.1]:34146 timer:(keepalive,119min,2) ino:1433105 sk:1017 -->
\t ts sack bbr rto:204 mss:32768 bytes_received:6 lastsnd:2516 lastrcv:2516${PAD}
ESTAB      0      3782144     [fe80::1]%eth0:22             [fe80::2]:34156 timer:(persist,1min3sec,0) ino:1433107 sk:1019 <->
\t ts sack bbr rto:208 backoff:3 mss:47616 lastsnd:2260 lastack:748 rwnd_limited:2516ms(100.0%) notsent:3782144
UNCONN     0      0                  0.0.0.0:9                0.0.0.0:*     ino:77 sk:2
\t cubic cwnd:10
`;

// iproute2 3.10, as Red Hat 7 has it.
const OLD = `State      Recv-Q Send-Q        Local Address:Port          Peer Address:Port
LISTEN     0      128                       *:22                       *:*      ino:15000 sk:ffff88003a2b0000 <->
\t cubic rto:1000 mss:536 cwnd:10
LISTEN     0      100                      :::8080                    :::*      uid:91 ino:15001 sk:ffff88003a2b0800 <->
ESTAB      0      0           ::ffff:10.0.0.7:8080       ::ffff:10.0.0.9:51000  uid:91 ino:15002 sk:ffff88003a2b1000 <->
\t cubic wscale:7,7 rto:201 rtt:0.5/0.25 ato:40 mss:1448 cwnd:10 send 231.7Mbps rcv_space:14480
ESTAB      0      0              fe80::1%eth0:22                 fe80::2:51001  ino:15003 sk:ffff88003a2b1800 <->
TIME-WAIT  0      0               2001:db8::1:443            2001:db8::2:51002  timer:(timewait,,0) ino:0 sk:ffff88003a2b2000
`;

const ends = (text) =>
  parseSs(text).map(({ state, local, peer }) => `${state} ${local.address} ${local.port} ${peer.address} ${peer.port}`);

test('addresses lose their brackets, scopes and IPv4 mapping', () => {
  expect(ends(CURRENT)).toEqual([
    'FIN_WAIT2 127.0.0.1 34194 127.0.0.1 7000',
    'ESTABLISHED 127.0.0.1 34172 127.0.0.1 7000',
    'LISTEN :: 7000 :: 0',
    'LISTEN 127.0.0.53 53 0.0.0.0 0',
    'CLOSE_WAIT 127.0.0.1 7000 127.0.0.1 34146',
    'ESTABLISHED fe80::1 22 fe80::2 34156',
  ]);
});

test('an old ss has no brackets, means IPv4 by a star, and tells no times', () => {
  expect(ends(OLD)).toEqual([
    'LISTEN 0.0.0.0 22 0.0.0.0 0',
    'LISTEN :: 8080 :: 0',
    'ESTABLISHED 10.0.0.7 8080 10.0.0.9 51000',
    'ESTABLISHED fe80::1 22 fe80::2 51001',
    'TIME_WAIT 2001:db8::1 443 2001:db8::2 51002',
  ]);
  expect(parseSs(OLD).filter(({ info }) => info)).toEqual([]);
});

test('each counter is read by its own name, though others end in it', () => {
  expect(parseSs(CURRENT)[1]).toMatchObject({
    sendQueue: 3000,
    inode: 1_433_112,
    uid: 1000,
    timer: 'retransmit',
    retries: 3,
    retryMs: 1600,
    info: {
      sentAgoMs: 844,
      receivedAgoMs: 2516,
      ackedAgoMs: 2510,
      bytesAcked: 41,
      bytesReceived: 7,
      segmentsSent: 5,
      segmentsResent: 4,
      segmentsRepeated: 2,
      segmentsOvertaking: 1,
      unsentBytes: 100,
      segmentSize: 1448,
      pathMtu: 1500,
      roundTripMs: 0.008,
    },
  });
});

test('what ss leaves out is zero, and a keep-alive probe is no retransmission', () => {
  const [, , , , closed, blocked] = parseSs(CURRENT);
  expect(closed).toMatchObject({ uid: 0, timer: 'keep_alive', retries: 0, info: { ackedAgoMs: 0 } });
  expect(blocked).toMatchObject({ timer: 'probe', info: { receivedAgoMs: 0 } });
});

test('the result does not depend on where the output was cut', () => {
  const whole = parseSs(CURRENT);
  for (let end = 0; end <= CURRENT.length; end++) {
    const cut = lastEntryAt(CURRENT.slice(0, end));
    expect([...parseSs(CURRENT.slice(0, cut)), ...parseSs(CURRENT.slice(cut))]).toEqual(whole);
  }
});
