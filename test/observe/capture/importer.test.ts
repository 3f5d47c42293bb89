import { describe, expect, test } from 'vitest';
import { DELIVERY_MS, LIVE_WITHIN_MS } from '../../../src/observe/capture/importer.js';
import { answer, get, merged, START } from './support/conversation.js';
import { captured, pcap, pcapng, pcapOf } from './support/files.js';
import { sharedRecording, storyOf } from './support/importing.js';
import { LINKS, udp } from './support/packets.js';

const scene = sharedRecording();
const iso = (offsetMs: number) => new Date(START + offsetMs).toISOString();

test("an old capture is kept, at the capture's own times", async () => {
  const { talk, imported } = scene();
  const script = talk({ ipv6: true }).open().send('client', get('/a')).wait(40).send('server', answer());
  expect(await imported(script.wait(5000).close('server'))).toMatchObject([
    {
      source: 'capture',
      role: 'observer',
      protocol: 'http/1.1',
      client: { address: '2001:db8::1', port: 50_000 },
      openedAt: iso(0),
      durationMs: 5046,
      exchanges: [{ path: '/a', status: 200, offsets: { parse: 3, commit: 44 } }],
      close: { at: iso(5046), cause: 'keep_alive_timeout', by: 'server', inferred: true },
    },
  ]);
});

test('a connection that is open at the end is shown as of the last packet of any kind', async () => {
  const { talk, imported } = scene();
  const { packets } = talk().open().send('client', get('/slow'));
  const lookup = { time: START + 40_003, bytes: LINKS.Ethernet.wrap(udp(packets[0], 53, Buffer.alloc(20))) };
  expect(await imported(pcap([...captured(packets), lookup]))).toMatchObject([
    { close: null, asOf: iso(40_003), durationMs: 40_003, waiting: { since: iso(3), waitedMs: 40_000 } },
  ]);
});

test('a connection may come over several interfaces of a pcapng file', async () => {
  const { talk, stories } = scene();
  const links = [LINKS.VLAN, LINKS['raw IP']];
  const { packets } = talk().open().exchange().close('client');
  const frames = packets.map((packet, n) => ({ ...captured([packet], links[n % 2])[0], interface: n % 2 }));
  const interfaces = [{ linkType: 1 }, { linkType: 101, resolution: 9 }];
  expect(await stories(pcapng(frames, { interfaces }))).toEqual(['GET / 200; client_closed by client fin']);
});

test('importing again, even from a converted copy, changes nothing', async () => {
  const { talk, imported } = scene();
  const packets = merged(talk().open().exchange().close('client'), talk({ port: 50_001 }).exchange());
  const first = await imported(packets);
  expect(first).toHaveLength(2);
  expect(await imported(packets)).toEqual(first);
  expect(await imported(pcapng(captured(packets), { interfaces: [{ linkType: 1, resolution: 9 }] }))).toEqual(first);
});

test('a longer copy of a capture completes what the shorter left open', async () => {
  const { talk, stories } = scene();
  const script = talk().open().exchange('/a');
  expect(await stories(script)).toEqual(['GET /a 200; open idle_keep_alive']);
  script.exchange('/b').close('client');
  expect(await stories(script)).toEqual(['GET /a 200, GET /b 200; client_closed by client fin']);
});

test("a clock that steps back never makes a connection's time do so", async () => {
  const { talk, imported } = scene();
  const [{ events }] = await imported(talk().open().exchange().wait(-3_600_000).exchange().close('client'));
  const offsets = events.map(({ offsetMs }) => offsetMs);
  expect([Math.min(...offsets), Math.max(...offsets)]).toEqual([0, 4]);
});

describe('from a pipe', () => {
  /** The packets come `lagMs` after their time, and then nothing for ten seconds. */
  async function afterSilence(lagMs: number, rest = Buffer.alloc(0)) {
    const { talk, importer, stored } = scene();
    const live = importer();
    live.push(Buffer.concat([pcapOf(talk().open().send('client', get()).packets), rest]));
    for (const sinceMs of [0, 0, 10_000]) live.tick(START + 3 + lagMs + sinceMs);
    return (await stored())[0];
  }

  test('the last packet shows at once, and a wait grows while nothing comes', async () => {
    expect(await afterSilence(LIVE_WITHIN_MS)).toMatchObject({
      requests: 1,
      waiting: { waitedMs: 10_000 - DELIVERY_MS },
    });
  });

  test('but not where the packets are old, or their writer holds some back', async () => {
    expect(await afterSilence(LIVE_WITHIN_MS + 1)).toMatchObject({ requests: 1, waiting: { waitedMs: 0 } });
    expect(await afterSilence(0, Buffer.alloc(5))).toMatchObject({ requests: 1, waiting: { waitedMs: 0 } });
  });

  test('a packet that comes late keeps its own time', async () => {
    const { talk, importer, stored } = scene();
    const script = talk().open().send('client', get());
    const live = importer();
    live.push(pcapOf(script.packets.splice(0)));
    for (const sinceMs of [0, 0, 10_000]) live.tick(START + sinceMs);
    live.push(pcapOf(script.send('server', answer()).packets));
    live.close();
    expect((await stored())[0].exchanges).toMatchObject([{ offsets: { commit: 4 } }]);
    expect(live.tally.rewinds).toBeUndefined();
  });

  test('what waits behind a lost segment shows without more packets', async () => {
    const { talk, importer, stored } = scene();
    const script = talk().open().send('client', get('/a'));
    const live = importer();
    live.push(pcapOf(script.unseen(() => script.send('server', answer())).exchange('/b').packets));
    live.tick(Date.now());
    live.tick(Date.now());
    expect((await stored()).map(storyOf)).toEqual(['GET /a ?, GET /b 200; gap; open idle_keep_alive']);
  });
});
