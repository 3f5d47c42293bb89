// The demo's traces in the UI of a real Jaeger.
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { startJaeger, type Jaeger } from '../interop/support/jaeger.js';
import { startCli } from '../support/cli.js';
import { launch, textOf } from './support.js';

let jaeger: Jaeger;
let demo, context;

beforeAll(async () => {
  jaeger = await startJaeger();
  demo = startCli(['demo', '--no-shop', '--listen', '0', '--dashboard', '0', '--otlp', jaeger.otlp]);
  context = await launch();
  // The UI asks another host for its icons.
  await context.route(
    (url) => url.origin !== jaeger.url,
    (route) => route.abort(),
  );
  await demo.said(/Ctrl-C/);
});
afterAll(() => Promise.all([context?.browser().close(), demo?.stop('SIGKILL'), jaeger?.stop()]));

const queryOf = (more) => new URLSearchParams({ service: 'demo', limit: '200', ...more }).toString();
const tracesOf = async (more = {}) => (await (await fetch(`${jaeger.url}/api/traces?${queryOf(more)}`)).json()).data;

async function search(more = {}) {
  const page = await context.newPage();
  onTestFinished(() => page.close());
  await page.goto(`${jaeger.url}/search?${queryOf(more)}`);
  return page;
}

test('a connection that is stuck now is found, with the sentence', async () => {
  const stuck = { operation: 'waiting: in_handler' };
  await expect.poll(() => tracesOf(stuck), { interval: 250 }).toHaveLength(1);
  const page = await search(stuck);
  await page.locator('.ResultItemTitle--title').click();
  await page.locator('.span-name').click();
  await page.getByText('Tags:').click();
  await textOf(page.locator('.KeyValueTable')).toContain('the handler has not answered GET /report');
});

test('every trace opens with all of its spans, and the results name the causes', { timeout: 180_000 }, async () => {
  expect(await demo.stop()).toMatchObject({ code: 0, stderr: '' });
  await jaeger.stored();
  const traces = await tracesOf();
  expect(traces.length).toBeGreaterThan(40);

  const page = await search();
  const titles = page.locator('.ResultItemTitle--title');
  await expect.poll(() => titles.count()).toBe(traces.length);
  expect((await titles.allInnerTexts()).filter((title) => !/^demo: connection: \w/.test(title))).toEqual([]);
  await textOf(titles).toContain('connection: header_too_large');

  for (const { traceID, spans } of traces) {
    // Within the page, since loading the UI takes much longer than drawing a trace.
    await page.evaluate((path) => {
      history.pushState(null, '', path);
      dispatchEvent(new PopStateEvent('popstate', { state: {} }));
    }, `/trace/${traceID}`);
    await textOf(page.locator('.TracePageHeader--title')).toContain(traceID.slice(0, 7));
    await expect
      .poll(async () => (await page.locator('.endpoint-name').allInnerTexts()).sort())
      .toEqual(spans.map(({ operationName }) => operationName).sort());
  }
});
