import { afterAll, describe, expect, test } from 'vitest';
import { startCollector } from '../support/otlp.js';
import { get, mirror, mirrored, useProxies } from './harness.js';

const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';
const CALLER = '00f067aa0ba902b7';
const CALLERS = `traceparent: 00-${TRACE}-${CALLER}-01\r\ntracestate: a=b\r\n`;

describe('without export', () => {
  const proxyTo = useProxies();

  test("the caller's passes unchanged, and none is made up", async () => {
    const site = await proxyTo(mirror);
    const { headers } = await mirrored(await site.send(get('/', CALLERS)));
    expect(headers).toMatchObject({ traceparent: `00-${TRACE}-${CALLER}-01`, tracestate: 'a=b' });
    expect((await site.waiting('idle_keep_alive')).exchanges[0]!.traceId).toBe(TRACE);
    expect((await mirrored(await site.send(get()))).headers.traceparent).toBeUndefined();
  });
});

describe('with propagate', () => {
  const proxyTo = useProxies({ propagate: true });

  test('a request without one gets the trace id that is recorded', async () => {
    const site = await proxyTo(mirror);
    const { headers } = await mirrored(await site.send(get()));
    expect(headers.traceparent.split('-')[1]).toBe((await site.waiting('idle_keep_alive')).exchanges[0]!.traceId);
  });
});

describe('with export', async () => {
  const collector = await startCollector();
  afterAll(() => collector.stop());
  const proxyTo = useProxies({ otlp: collector.url });

  test("the upstream's parent is the proxy's CLIENT span, under its SERVER span, under the caller's", async () => {
    const site = await proxyTo(mirror);
    const { headers } = await mirrored(await site.send(get('/', CALLERS)));
    await site.recording.stop();
    const span = (kind: string) => collector.spans.find((each) => each.traceId === TRACE && each.kind === kind)!;
    expect(headers.traceparent).toBe(`00-${TRACE}-${span('CLIENT').spanId}-01`);
    expect(span('CLIENT').parentSpanId).toBe(span('SERVER').spanId);
    expect(span('SERVER').parentSpanId).toBe(CALLER);
  });
});
