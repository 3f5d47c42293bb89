// HTTP/2 on the scripted clock, as the server, the client and an observer each record it.
import { describe, expect, test } from 'vitest';
import { conclusion } from '../../src/doctor/conclusion.js';
import { Http2Trace } from '../../src/recorder/trace/tracer.js';
import { useScenes } from './support/tell.js';

const [NO_ERROR, INTERNAL_ERROR, REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM] = [0, 2, 7, 8, 11];
const GRPC = { method: 'POST', target: '/shop.Orders/Get', contentType: 'application/grpc' };
const scenes = useScenes();

function answer(stream, grpcStatus?: string) {
  stream.respond(200, undefined, grpcStatus);
  stream.responseEnd();
}

function dial(scene, role, port: number) {
  const { tracer, server, clock } = scene;
  const source = role === 'observer' ? 'tap' : 'node';
  const trace = tracer.open({ source, role, protocol: 'http/2', client: { address: '10.0.0.7', port }, server, clock });
  const h2 = new Http2Trace(trace, role);
  let id = -1;
  return Object.assign(h2, {
    blame: trace.blame.bind(trace),
    ask: (info = {}) => h2.open({ streamId: (id += 2), method: 'GET', target: '/a', ended: true, ...info }),
    close(by = 'client') {
      h2.hangup(by, 'fin');
      trace.close();
    },
  });
}

describe.each(['server', 'client', 'observer'])('at the %s', (role) => {
  async function hear(script) {
    let port = 30_000;
    const { report, connections, requests } = await scenes.play('tap', (scene) =>
      script(
        dial(scene, role, port++),
        (ms) => scene.pass(ms),
        () => dial(scene, role, port++),
      ),
    );
    const heard = report();
    const text = heard.findings.map(({ summary, fix }) => `${summary} ${fix}`).join('\n');
    expect(text).not.toMatch(/undefined|NaN|null|Infinity/);
    const found = heard.findings.map(({ severity, rule, failedRequests }) => `${severity} ${rule} ${failedRequests}`);
    return { found, text, said: conclusion(heard), connections, requests };
  }

  test('goaway says who sent it, its code and text, the pace of the pings and the streams that it cost', async () => {
    const { found, text } = await hear((h2, pass) => {
      const [, swept] = [h2.ask(GRPC), h2.ask(GRPC)];
      for (let count = 0; count < 3; count++) {
        pass(1000);
        h2.ping('client');
        h2.pingAnswered('client');
      }
      h2.goaway('server', ENHANCE_YOUR_CALM, 3, Buffer.from('too_many_pings'));
      answer(swept, '14');
      h2.close();
    });
    expect(found).toEqual(['error goaway 2']);
    expect(text).toMatch(/^The (server|upstream) .* sent GOAWAY ENHANCE_YOUR_CALM "too_many_pings" on 1 connection/);
    expect(text).toMatch(
      /3 pings, one every 1.0 s.*2 streams in flight \(POST \/shop.Orders\/Get\): streams 1 and 3.*keepalive_time_ms/,
    );
  });

  test('goaway warns of an error that cost nothing, and leaves an earlier failure to others', async () => {
    const { found } = await hear((h2, pass) => {
      h2.ask().reset('server', INTERNAL_ERROR);
      pass(5000);
      h2.goaway('client', INTERNAL_ERROR, 0);
      h2.close();
    });
    expect(found).toEqual(['error failed_requests 1', 'warning goaway 0']);
  });

  test('goaway does not blame a client for taking its leave of a server that was at fault', async () => {
    const { found } = await hear((h2) => {
      h2.ask();
      h2.blame('invalid_response');
      h2.goaway('client', INTERNAL_ERROR, 0);
      h2.close();
    });
    expect(found).toEqual(['error failed_requests 1']);
  });

  test('a stalled stream does not hide a hung one on its connection', async () => {
    const { found } = await hear((h2, pass) => {
      h2.ask();
      h2.ask({ ended: false }).windowShut('client');
      pass(40_000);
    });
    expect(found).toEqual(['error flow_stalled 0', 'error unanswered_request 0']);
  });

  test.each([
    ['a gRPC call', GRPC, GRPC, 5, 'warning', /probably sent the refused stream again/],
    ['any other request', {}, {}, 5, 'error', /may have sent it again, or that may be a new one/],
    ['another method', GRPC, { ...GRPC, target: '/shop.Orders/Put' }, 5, 'error', /stream 1\. Have the client send/],
    ['a much later call', GRPC, GRPC, 1500, 'error', /stream 1\. Have the client send/],
  ])('goaway says what followed a refused stream: %s', async (_, refused, next, laterMs, severity, says) => {
    const { found, text } = await hear((first, pass, again) => {
      first.ask(refused);
      first.goaway('server', NO_ERROR, 0);
      first.close('server');
      pass(laterMs);
      answer(again().ask(next), '0');
    });
    expect([found, text]).toEqual([[`${severity} goaway 1`], expect.stringMatching(says)]);
  });

  test('one answer on the same connection makes up for only one refused call', async () => {
    const { found, text } = await hear((h2, pass) => {
      for (const stream of [h2.ask(GRPC), h2.ask(GRPC)]) stream.reset('server', REFUSED_STREAM);
      pass(5);
      answer(h2.ask(GRPC), '0');
    });
    expect(found).toEqual(['error failed_requests 1', 'warning failed_requests 1']);
    expect(text.match(/probably sent the refused stream again/g)).toHaveLength(1);
  });

  test('goaway finds the cap behind refused streams', async () => {
    const { found, text } = await hear((first, _, again) => {
      for (const h2 of [first, again()]) {
        const streams = [h2.ask(), h2.ask(), h2.ask()];
        h2.goaway('server', NO_ERROR, 3);
        for (const stream of streams) answer(stream);
        h2.close('server');
      }
    });
    expect(found).toEqual(['error goaway 2']);
    expect(text).toMatch(
      /2 streams \(GET \/a\) that it refused unprocessed.*exactly 2 requests.*send refused streams again/,
    );
  });

  test.each([
    [true, []],
    [false, ['error goaway 1']],
  ])('a graceful GOAWAY is a finding only if it does not wait for its streams (waits: %s)', async (waits, expected) => {
    const { found, said } = await hear((h2, pass) => {
      const stream = h2.ask();
      h2.goaway('server', NO_ERROR, 1);
      pass(300);
      if (waits) answer(stream);
      h2.close('server');
    });
    expect([found, said.startsWith('No problem found')]).toEqual([expected, waits]);
  });

  test.each([
    [2, ['warning stream_limit 0']],
    [8, []],
  ])('stream_limit hears of 8 requests at once against a limit of %i', async (limit, expected) => {
    const { found, text } = await hear((h2, pass) => {
      h2.settings('server', { maxConcurrentStreams: limit });
      // Only the client sees a stream before it has a slot.
      const queue = role === 'client' ? Array.from({ length: 8 }, () => h2.ask()) : undefined;
      for (let sent = 0; sent < 8; sent += limit) {
        const batch = queue?.splice(0, limit) ?? Array.from({ length: limit }, () => h2.ask());
        pass(400);
        for (const stream of batch) answer(stream);
      }
      h2.close();
    });
    expect(found).toEqual(expected);
    if (limit === 2)
      expect(text).toMatch(role === 'client' ? /6 streams queued for a slot, for up to 1.2 s/ : /probably queued/);
  });

  test('stream_limit is silent on one request after another against a limit of 1', async () => {
    const { found } = await hear((h2, pass) => {
      h2.settings('server', { maxConcurrentStreams: 1 });
      for (let count = 0; count < 9; count++) {
        const stream = h2.ask();
        pass(400);
        answer(stream);
      }
    });
    expect(found).toEqual([]);
  });

  test('stream_limit names the long streams that hold every slot', async () => {
    const { found, text } = await hear((h2, pass) => {
      h2.settings('server', { maxConcurrentStreams: 2 });
      for (const target of ['/watch', '/watch']) h2.ask({ target }).respond(200);
      if (role === 'client') h2.ask();
      pass(40_000);
    });
    expect(found).toEqual([`${role === 'client' ? 'error' : 'warning'} stream_limit 0`]);
    expect(text).toContain(
      'The slots are held by 2 streams (GET /watch), unfinished for up to 40 s. First see whether',
    );
  });

  test.each([
    [2, true],
    [3, false],
  ])('stream_limit names them after the close too, if they had all of %i slots', async (limit, named) => {
    const { found, text } = await hear((h2, pass) => {
      h2.settings('server', { maxConcurrentStreams: limit });
      for (const target of ['/watch', '/watch']) h2.ask({ target }).respond(200);
      if (role === 'client' && named) h2.ask();
      pass(40_000);
      h2.close();
    });
    expect([found.length, text.includes('were held by 2 streams (GET /watch)')]).toEqual([Number(named), named]);
  });

  test.each([
    [NO_ERROR, 5, 'goaway'],
    [NO_ERROR, 400, 'failed_requests'],
    [INTERNAL_ERROR, 5, 'failed_requests'],
  ])('a reset with code %i, %i ms before the end of a drain, belongs to %s', async (code, beforeMs, rule) => {
    const { found, requests } = await hear((h2, pass) => {
      const call = h2.ask(GRPC);
      h2.goaway('server', NO_ERROR, 1);
      pass(500);
      call.reset('server', code);
      pass(beforeMs);
      h2.close('server');
    });
    expect(found).toEqual([`error ${rule} 1`]);
    expect(requests()[0].explanation.includes('a graceful GOAWAY')).toBe(rule === 'goaway');
  });

  test('a call is lost though its answer comes after its client has given up on a ping', async () => {
    const { found, text } = await hear((h2, pass) => {
      const call = h2.ask(GRPC);
      h2.ping('client');
      pass(600);
      h2.hangup('client', 'fin');
      pass(2000);
      answer(call, '0');
      h2.close('server');
    });
    expect([found, text]).toEqual([['error failed_requests 1'], expect.stringContaining('ping had gone unanswered')]);
  });

  test.each([
    [200, 2],
    [150, 1],
  ])('DEADLINE_EXCEEDED after %i of 200 ms is one failure with a reset only at the deadline', async (ms, failed) => {
    const { found, text } = await hear((h2, pass) => {
      const [reset, answered] = [0, 1].map(() => h2.ask({ ...GRPC, grpcTimeout: '200m' }));
      pass(ms);
      answer(answered, '4');
      pass(200 - ms);
      reset.reset('client', CANCEL);
    });
    expect([found, text]).toEqual([[`error failed_requests ${failed}`], expect.stringContaining('deadline of 200 ms')]);
  });

  test.skipIf(role === 'client').each([
    ['20 that are kept', 20, () => {}, ['info connection_leak 0']],
    ['20 that end together', 20, (all) => all.forEach((h2) => h2.close()), ['info connection_leak 0']],
    ['19', 19, () => {}, []],
    ['25 that come and go', 25, (all, pass) => [all[0].close(), pass(5000)], []],
    ['25 of which one is used again', 25, ([first]) => answer(first.ask()), []],
  ])("connection_leak hears of one address's idle sessions: %s", async (_, sessions, then, expected) => {
    const { found } = await hear((first, pass, again) => {
      const all = Array.from({ length: sessions }, (_none, index) => {
        const h2 = index === 0 ? first : again();
        answer(h2.ask());
        pass(100);
        return h2;
      });
      pass(40_000);
      then(all, pass);
    });
    expect(found).toEqual(expected);
  });

  test.each([
    [1, 'error stream_limit 1'],
    [100, 'error failed_requests 1'],
  ])('a refused stream is put down to a limit of %i only if it was past that', async (limit, expected) => {
    const { found } = await hear((h2) => {
      const [first, second] = [h2.ask(), h2.ask()];
      h2.settings('server', { maxConcurrentStreams: limit });
      second.reset('server', REFUSED_STREAM);
      answer(first);
    });
    expect(found).toEqual([expected]);
  });

  test.each([
    ['stays shut', 30_000, () => {}, ['error flow_stalled 0']],
    ['is shut until the server gives up', 2000, (stream) => stream.reset('server', CANCEL), ['error flow_stalled 1']],
    ['opens after long', 5000, (stream) => stream.responseEnd(), ['warning flow_stalled 0']],
    ['opens after a pause', 4999, (stream) => stream.responseEnd(), []],
  ])('flow_stalled hears of a window that %s', async (_, ms, then, expected) => {
    const { found, text } = await hear((h2, pass) => {
      h2.ask({ target: '/events' }).respond(200);
      pass(10);
      const stream = h2.ask({ target: '/big' });
      stream.respond(200);
      stream.windowShut('server');
      pass(ms);
      then(stream);
    });
    expect(found).toEqual(expected);
    if (found.length > 0) expect(text).toMatch(/^The (client|app) .*reading the response of 1 stream \(GET \/big\)/);
  });

  test('flow_stalled blames the server for an upload that it does not read', async () => {
    const { text } = await hear((h2, pass) => [h2.ask({ ended: false }).windowShut('client'), pass(40_000)]);
    expect(text).toMatch(/^The (server|upstream) .* is not reading the request body of 1 stream/);
  });

  test('hung streams are found behind an older one that is healthy, and the connection says what each waits on', async () => {
    const { found, text, connections } = await hear((h2, pass) => {
      h2.ask({ target: '/events' }).respond(200);
      pass(10);
      for (let count = 0; count < 11; count++) h2.ask({ target: '/hang' });
      pass(40_000);
    });
    expect(found).toEqual(['error unanswered_request 0']);
    expect(text).toContain('11 requests (GET /hang) unanswered for up to 40 s');
    const [{ waiting, streams }] = connections();
    expect(waiting.explanation).toContain('That is stream 1, one of 12 that keep it open.');
    expect([streams.open, streams.longest.length]).toEqual([12, 10]);
    expect(streams.longest[1]).toMatchObject({
      streamId: 3,
      waiting: { explanation: expect.stringContaining('GET /hang') },
    });
  });

  test("a gRPC status is counted, and a call's deadline is a failure", async () => {
    const counted = await hear((h2) => ['5', '5', '0', '14'].forEach((status) => answer(h2.ask(GRPC), status)));
    expect(counted.found).toEqual([]);
    expect(counted.said).toMatch(
      /^No error or warning.*3 gRPC calls got an error status \(NOT_FOUND × 2 and UNAVAILABLE × 1\)/,
    );
    const { found, text } = await hear((h2, pass) => {
      const call = h2.ask({ ...GRPC, grpcTimeout: '200m' });
      pass(200);
      call.reset('client', CANCEL);
    });
    expect([found, text]).toEqual([['error failed_requests 1'], expect.stringContaining('deadline of 200 ms ran out')]);
  });

  test.each([
    [[2000, 2003, 2001, 2002], ['error failed_requests 4']],
    [[310, 2700, 1400, 4650], []],
  ])('cancels after %j ms are timeouts only if they are regular', async (times, expected) => {
    const { found } = await hear((h2, pass) => {
      for (const ms of times) {
        const stream = h2.ask();
        pass(ms);
        stream.reset('client', CANCEL);
      }
    });
    expect(found).toEqual(expected);
  });

  test("HTTP/1's rules are silent on short sessions, prompt departures and long idling", async () => {
    const { found } = await hear((idle, pass, again) => {
      answer(idle.ask());
      for (let count = 0; count < 60; count++) {
        const h2 = again();
        const stream = h2.ask();
        pass(5);
        if (count % 3 > 0) answer(stream);
        h2.close(count % 3 === 1 ? 'server' : 'client');
        pass(100);
      }
      pass(400_000);
    });
    expect(found).toEqual([]);
  });
});
