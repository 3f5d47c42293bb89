// Captures that lack one direction, or a stretch of time.
import { describe, expect, test } from 'vitest';
import { answer, Conversation, get, merged, START } from './support/conversation.js';
import { pcapOf } from './support/files.js';
import { sharedRecording, storyOf } from './support/importing.js';

const scene = sharedRecording();
const only = (side: string, talk: Conversation) => talk.packets.filter(({ from }) => from === talk.hosts[side]);
const HEAD = 'HTTP/1.1 201 Created\r\nContent-Length: 5\r\n\r\n';

describe("with only the server's packets", () => {
  test('every status is kept, and a HEAD takes no body', async () => {
    const { talk, imported } = scene();
    const script = talk().open().exchange('/', 502);
    script.send('client', get()).send('server', HEAD);
    script.send('client', get()).send('server', HEAD).send('server', 'hello');
    script.send('client', get() + get()).send('server', answer(404) + answer(503));
    const [found] = await imported(only('server', script.wait(5000).close('server')));
    expect(storyOf(found)).toBe('? ? 502, ? ? 201, ? ? 201, ? ? 404, ? ? 503; gap; keep_alive_timeout by server fin');
    expect(found.exchanges.map(({ outcome }) => outcome)).toEqual(Array(5).fill('answered'));
    expect(found.exchanges.map(({ responseBytes }) => responseBytes)).toEqual([2, 0, 5, 2, 2]);
    expect(found.events.filter(({ type }) => type === 'error')).toEqual([]);
  });

  test('a response whose end is missed does not cost the next', async () => {
    const { talk, stories } = scene();
    const script = talk().open().send('client', get());
    script.send('server', 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n');
    script.unseen(() => script.send('server', '0\r\n\r\n')).exchange('/', 500);
    expect(await stories(only('server', script))).toEqual(['? ? 200, ? ? 500; gap; open idle_keep_alive']);
  });
});

describe("with only the client's packets", () => {
  test.each([
    ['the client closes', (talk) => talk.close('client')],
    ['the server closes', (talk) => talk.close('server')],
    ['the client resets', (talk) => talk.reset('client')],
  ])('no request has failed when %s', async (_, end) => {
    const { talk, imported } = scene();
    const [{ exchanges }] = await imported(only('client', end(talk().open().exchange('/a').exchange('/b'))));
    expect(exchanges.map(({ path, outcome }) => `${path} ${outcome}`)).toEqual(['/a pending', '/b pending']);
  });

  test('a request that the server may have reset is not said to wait', async () => {
    const { talk, stories } = scene();
    const script = talk().open().send('client', get()).reset('server');
    expect(await stories(only('client', script))).toEqual(['GET / ?; open unknown']);
  });

  test("a WebSocket's frames are no bad request", async () => {
    const { talk, imported } = scene();
    const script = talk().open().send('client', 'GET / HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\n\r\n');
    script.send('server', 'HTTP/1.1 101 OK\r\nUpgrade: websocket\r\n\r\n').send('client', '\x81\x80mask');
    const [{ close }] = await imported(only('client', script.close('server')));
    expect(close.cause).toBe('server_closed');
  });
});

describe('across the files of a set', () => {
  async function importing(afterHole: boolean) {
    const { talk, importer, stored } = scene();
    const hung = talk().open().send('client', get('/hung'));
    const lasting = talk({ port: 50_001, time: START + 10 })
      .open()
      .exchange('/a');
    const dialling = talk({ port: 50_002, time: START + 20 }).syn();
    const each = importer();
    each.push(pcapOf(merged(hung, lasting, dialling)));
    lasting.packets.length = 0;
    each.nextFile('next.pcap', afterHole);
    each.push(pcapOf(lasting.wait(200_000).exchange('/b').close('client').packets));
    each.close();
    return stored();
  }

  test('connections and their waits go on', async () => {
    const [hung, lasting, dialling] = await importing(false);
    expect(hung.waiting.waitedMs).toBe(200_018);
    expect(storyOf(lasting)).toBe('GET /a 200, GET /b 200; client_closed by client fin');
    expect(dialling.close.cause).toBe('connect_failed');
  });

  test('after a hole, only those that are seen again do', async () => {
    const [hung, lasting, dialling] = await importing(true);
    expect(hung.waiting.waitedMs).toBe(17);
    expect(storyOf(lasting)).toBe('GET /a 200, GET /b 200; client_closed by client fin');
    expect(storyOf(dialling)).toBe('open connecting');
  });
});

test('connections from before a hole count towards the limit, and are the first to go', async () => {
  const { talk, importer } = scene({ openFlows: 2, heldBytes: 10_000 });
  const each = importer();
  for (const port of [50_000, 50_001, 50_002]) {
    each.push(pcapOf(talk({ port, time: START + port * 10 }).open().packets));
    if (port === 50_000) each.nextFile('next.pcap', true);
  }
  expect(each.tally).toMatchObject({ interrupted: 1, evicted: 0 });
  each.close();
});

test('files that were joined out of order lose no request, and make up no fault', async () => {
  const { talk, imported } = scene();
  const script = talk().open();
  const files = ['/a', '/b', '/c'].map((path) => pcapOf(script.exchange(path).wait(50).packets.splice(0)));
  const found = await imported(Buffer.concat([files[1], files[2], files[0]]));
  expect(found.map(storyOf)).toEqual([
    'GET /a 200; open idle_keep_alive',
    'GET /b 200, GET /c 200; gap; open idle_keep_alive',
  ]);
  expect(found.map(({ waiting }) => waiting.waitedMs)).toEqual([1, 1]);
});
