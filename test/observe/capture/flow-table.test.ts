// TCP as captures show it, from packets to the stored connection.
import { describe, expect, test } from 'vitest';
import { FLOW_LIMITS, SYN_PATIENCE_MS } from '../../../src/observe/capture/flow-table.js';
import { answer, get, merged, START } from './support/conversation.js';
import { captured, pcap, pcapOf } from './support/files.js';
import { sharedRecording, storyOf } from './support/importing.js';
import { ACK, FIN, LINKS, RST, SYN } from './support/packets.js';

const scene = sharedRecording();
const PLAIN = 'GET /a 200, GET /b 404; client_closed by client fin';
const plain = (talk) => talk.open().exchange('/a').exchange('/b', 404).close('client');

describe('a disorder changes nothing:', () => {
  test('every packet twice, as -i any shows a bridge', async () => {
    const { talk, imported } = scene();
    const packets = plain(talk()).packets.flatMap((packet) => [packet, { ...packet, time: packet.time + 0.01 }]);
    const found = await imported(pcap(captured(packets, LINKS['Linux cooked v2']), { linkType: 276 }));
    expect(found.map(storyOf)).toEqual([PLAIN]);
    expect(found[0].bytesToServer).toBe(get('/a').length * 2);
  });

  test('any two neighbours swapped', async () => {
    for (let index = 0; index < 11; index++) {
      const { talk, stories } = scene();
      const { packets } = plain(talk());
      const [first, second] = packets.slice(index);
      packets.splice(index, 2, { ...second, time: first.time }, { ...first, time: second.time });
      expect(await stories(packets), `packets ${index} and ${index + 1}`).toEqual([PLAIN]);
    }
  });

  test('sequence numbers that wrap', async () => {
    const { talk, stories } = scene();
    expect(await stories(plain(talk({ seq: 2 ** 32 - 1, serverSeq: 2 ** 32 - 20 })))).toEqual([PLAIN]);
  });

  test('a segment that the network lost, sent again a second later', async () => {
    const { talk, stories } = scene();
    const script = talk().open().send('client', get('/a').slice(0, 9));
    const [lost] = script.packets.splice(-1);
    script.send('client', get('/a').slice(9)).stray('server', { ack: lost.seq }).wait(1000);
    script.stray('client', { seq: lost.seq, payload: lost.payload }).send('server', answer());
    expect(await stories(script.exchange('/b', 404).close('client'))).toEqual([PLAIN]);
  });

  test('stragglers after the close', async () => {
    const { talk, stories } = scene();
    expect(await stories(plain(talk()).wait(5000).repeat(6).repeat(4).repeat(13).reset('server'))).toEqual([PLAIN]);
  });

  test('a SYN that was answered twice, with different numbers', async () => {
    const { talk, stories } = scene();
    const script = talk()
      .syn()
      .stray('server', { flags: SYN | ACK, seq: 77 })
      .wait(1000);
    script.next.client--;
    expect(await stories(plain(script))).toEqual([PLAIN]);
  });

  test('data on the SYN', async () => {
    const { talk, stories } = scene();
    const script = talk()
      .send('client', get('/a'), SYN)
      .send('server', '', SYN | ACK)
      .send('server', answer());
    expect(await stories(script.exchange('/b', 404).close('client'))).toEqual([PLAIN]);
  });
});

test('keep-alive probes are no data, and do not restart the idle time', async () => {
  const { talk, imported } = scene();
  const script = talk().open().exchange();
  for (const filler of ['', 'G']) {
    script
      .wait(30_000)
      .stray('client', { seq: script.next.client - 1, payload: Buffer.from(filler) })
      .ack('server');
  }
  const [found] = await imported(script.close('server'));
  expect(storyOf(found)).toBe('GET / 200; keep_alive_timeout by server fin');
  expect(found).toMatchObject({ bytesToServer: get().length, close: { inferred: true, waitedMs: 60_006 } });
});

test('a request that crosses the FIN of an idle timeout is told as that', async () => {
  const { talk, imported } = scene();
  const script = talk().open().exchange().wait(5000);
  const ack = script.next.client;
  const [found] = await imported(
    script
      .send('client', get())
      .send('server', '', FIN | ACK, { ack })
      .reset('server'),
  );
  expect(found.close).toMatchObject({ cause: 'keep_alive_timeout', by: 'server', facts: { requestCrossed: true } });
});

test('a zero window shows who has stopped reading', async () => {
  const { talk, imported } = scene();
  const script = talk()
    .open()
    .send('client', get())
    .send('server', answer(200, 'x'.repeat(99)).slice(0, -50));
  const [found] = await imported(script.stray('client', { window: 0 }));
  expect(found.waiting).toMatchObject({ state: 'write_blocked', on: 'client' });
});

describe('ports that are used again', () => {
  test('make a new connection', async () => {
    const { talk, stories } = scene();
    const again = talk({ time: START + 50, seq: 500_000, serverSeq: 7 });
    expect(await stories(merged(plain(talk()), plain(again)))).toEqual([PLAIN, PLAIN]);
  });

  test('end one whose close was missed, without a cause', async () => {
    const { talk, stories } = scene();
    const packets = merged(talk().open().exchange(), plain(talk({ time: START + 9000, seq: 500_000 })));
    expect(await stories(packets)).toEqual(['GET / 200; unknown by unknown none', PLAIN]);
  });
});

describe('a SYN', () => {
  test('that is refused is one failed connect, however often it is tried', async () => {
    const { talk, imported } = scene();
    const found = await imported(
      talk()
        .syn()
        .stray('server', { flags: RST | ACK, seq: 0 })
        .repeat(2)
        .repeat(2),
    );
    expect(found).toMatchObject([{ close: { cause: 'connect_failed', by: 'server', how: 'rst', inferred: false } }]);
  });

  test('that is unanswered is still connecting, until the capture shows that the client has given up', async () => {
    for (const silenceMs of [SYN_PATIENCE_MS - 1, SYN_PATIENCE_MS]) {
      const { talk, imported } = scene();
      const script = talk().syn().wait(999).repeat();
      const later = scene().talk({ time: START + 1000 + silenceMs });
      const found = await imported(merged(script, later.syn()));
      expect(found).toMatchObject([
        silenceMs < SYN_PATIENCE_MS
          ? { close: null, waiting: { state: 'connecting', waitedMs: 1000 + silenceMs } }
          : { close: { cause: 'connect_failed', by: 'unknown', how: 'none', inferred: true } },
      ]);
    }
  });

  test.each([0, 1])('or its answer may be missing from the capture (%i)', async (index) => {
    const { talk, stories } = scene();
    expect(await stories(plain(talk()).packets.toSpliced(index, 1))).toEqual([PLAIN]);
  });
});

describe('a capture that begins inside a connection', () => {
  test('tells the server by what it says, even where its port is the higher', async () => {
    const { talk, imported } = scene();
    const found = await imported(plain(talk({ port: 80 })).packets.slice(3));
    expect(found.map(storyOf)).toEqual([expect.stringMatching(/^GET \/a 200, GET \/b 404; (gap; )?client_closed/)]);
    expect(found[0].client.port).toBe(80);
  });

  test('passes over the rest of a body, and starts at the next request', async () => {
    const { talk, imported } = scene();
    const script = talk({ port: 80 })
      .send('server', `a page about\r\n${get('/quoted')}`)
      .ack('client');
    const [found] = await imported(script.exchange('/next').close('client'));
    expect(found).toMatchObject({ client: { port: 80 }, requests: 1, exchanges: [{ path: '/next', status: 200 }] });
  });

  test('blames no timer for a silence whose start it did not see', async () => {
    const { talk, imported } = scene();
    const [found] = await imported(talk().send('server', 'the end of a body').wait(60_000).close('server'));
    expect(found).toMatchObject({ requests: 0, close: { cause: 'server_closed', by: 'server' } });
  });

  test('makes nothing of probes, a lone FIN or a lone RST', async () => {
    const { talk, stories } = scene();
    const probed = talk({ port: 50_001 }).send('client', '\0').ack('server');
    const packets = merged(probed, talk({ port: 50_002 }).fin('client').ack('server'), talk().reset('server'));
    expect(await stories(packets)).toEqual([]);
  });
});

describe('a lost segment', () => {
  const head = 'HTTP/1.1 200 OK\r\nContent-Length: 30\r\n\r\n';

  test('in a body leaves a gap, and every exchange', async () => {
    const { talk, imported } = scene();
    const script = talk().open().send('client', get('/a')).send('server', head);
    script.unseen(() => script.send('server', 'x'.repeat(20))).send('server', 'x'.repeat(10));
    const [found] = await imported(script.exchange('/b', 404).close('client'));
    expect(storyOf(found)).toBe('GET /a 200, GET /b 404; gap; client_closed by client fin');
    expect(found.bytesToClient).toBe(head.length + 30 + answer().length);
  });

  test("that held a response does not give its request the next one's status", async () => {
    const { talk, stories } = scene();
    const script = talk().open().send('client', get('/a'));
    script.unseen(() => script.send('server', answer(500))).exchange('/b', 404);
    expect(await stories(script.close('client'))).toEqual(['GET /a ?, GET /b 404; gap; client_closed by client fin']);
  });

  test('that held a request invents none, and lends its response to no other', async () => {
    const { talk, imported } = scene();
    const script = talk().open();
    script.unseen(() => script.send('client', get('/a'))).send('server', answer(500));
    const [found] = await imported(script.exchange('/b', 404).close('client'));
    expect(storyOf(found)).toMatch(/^(\? \? 500, )?GET \/b 404; gap; client_closed by client fin$/);
  });

  test('that held the last response does not make the close an abort', async () => {
    const { talk, stories } = scene();
    const script = talk().open().send('client', get('/a'));
    script.unseen(() => script.send('server', answer())).wait(3000);
    expect(await stories(script.close('client'))).toEqual(['GET /a ?; gap; client_closed by client fin']);
  });

  test('that held a response and perhaps a FIN leaves unsaid who closed', async () => {
    const { talk, stories } = scene();
    const script = talk().open().send('client', get('/a'));
    script.unseen(() => script.send('server', answer(), FIN | ACK));
    expect(await stories(script.fin('client').ack('server'))).toEqual(['GET /a ?; gap; unknown by unknown none']);
  });

  test('that held the first FIN does not shift the close to the other side', async () => {
    const { talk, imported } = scene();
    const script = talk().open().exchange();
    const [found] = await imported(
      script
        .unseen(() => script.fin('server'))
        .fin('client')
        .ack('server'),
    );
    expect(found.close).toMatchObject({ by: 'server', how: 'fin' });
  });
});

test('a short snap length still shows who closed, and never a bad request', async () => {
  for (const snapLength of [54, 68, 96, 105]) {
    const { talk, imported } = scene();
    const [found] = await imported(pcap(captured(plain(talk()).packets, LINKS.Ethernet, snapLength)));
    expect(storyOf(found), `snap length ${snapLength}`).toMatch(/gap; client_closed by client fin$/);
    expect(found.bytesToServer).toBe(get('/a').length * 2);
    for (const { path, status } of found.exchanges) {
      expect([null, '/a', '/b']).toContain(path);
      if (path && status) expect(status).toBe(path === '/a' ? 200 : 404);
    }
  }
});

test('a capture of one direction shows the requests, and no answers', async () => {
  const { talk, stories } = scene();
  const packets = plain(talk()).packets.filter(({ from }) => from.port === 50_000);
  expect(await stories(packets)).toEqual(['GET /a ?, GET /b ?; gap; client_closed by client fin']);
});

describe('limits', () => {
  test('one connection more than may be open lets go of the one that has been silent longest', async () => {
    for (const count of [3, 4]) {
      const { talk, importer, stored } = scene({ ...FLOW_LIMITS, openFlows: 3 });
      const talks = Array.from({ length: count }, (_, n) => talk({ port: 50_000 + n, time: START + 10 * n }).open());
      const each = importer();
      each.push(pcapOf(merged(...talks, talks.shift().wait(25).ack('client'))));
      each.close();
      expect(each.tally).toMatchObject({ stillOpen: 3, evicted: count - 3 });
      expect((await stored()).map(({ close }) => close)).toEqual(Array(count).fill(null));
    }
  });

  test('holes are given up once all connections together hold too much', async () => {
    for (const heldBytes of [8000, 7999]) {
      const { talk, importer } = scene({ ...FLOW_LIMITS, heldBytes });
      const talks = [1, 2].map((n) => {
        const script = talk({ port: 50_000 + n })
          .open()
          .send('client', 'abc')
          .send('client', Buffer.alloc(4000));
        const [late] = script.packets.splice(-2, 1);
        return script.stray('client', { seq: late.seq, payload: late.payload });
      });
      const each = importer();
      each.push(pcapOf(merged(...talks)));
      each.close();
      expect(each.tally.withGaps).toBe(heldBytes === 8000 ? 0 : 2);
    }
  });
});
