import type { BrowserContext } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { start, startForTest } from '../api/support.js';
import { startRecording, type Recording } from '../support/recording.js';
import { MARKUP, recordChain, recordScenes } from '../support/scenes.js';
import { drag, launch, paramOf, rowsOf, textOf, visit } from './support.js';

let context: BrowserContext;
let recording: Recording;
let dashboard: Awaited<ReturnType<typeof start>>;
let ids: ReturnType<typeof recordScenes>;
const open = (path: string) => visit(context, dashboard.url + path);

beforeAll(async () => {
  [context, recording] = await Promise.all([launch(), startRecording()]);
  ids = recordScenes(recording.recorder);
  await recording.waiting('idle_keep_alive', ids.idle);
  dashboard = await start(recording.db, { jaegerUrl: 'http://127.0.0.1:16686' });
});
afterAll(() => Promise.all([context.browser()!.close(), dashboard.close(), recording.stop()]));

describe('from the overview', () => {
  test('two clicks say why a connection closed, or why one is open; one follows a finding', async () => {
    const page = await open('/');
    await page.getByRole('region', { name: 'Closes by cause' }).getByText('status drops it').click();
    await rowsOf(page).click();
    await textOf(page.locator('h1')).toContain('because status 400 is one that drops the connection');

    await page.getByRole('link', { name: 'Overview' }).click();
    await page.getByRole('link', { name: 'in handler' }).click();
    await textOf(rowsOf(page)).toMatch(/on the application[^]*no timer$/);
    await rowsOf(page).click();
    await textOf(page.locator('h1')).toContain('the handler has not answered GET /stuck. No timer will end this.');
    expect(await page.locator('.bar.handler.unended').count()).toBe(1);

    await page.getByRole('link', { name: 'Overview' }).click();
    await page.getByRole('region', { name: 'Findings' }).getByRole('link', { name: ids.stuck }).first().click();
    await textOf(page.locator('h1')).toContain('GET /stuck');
  });

  test('the spike and the bars lead to their connections, and a drag narrows the time', async () => {
    const page = await open('/');
    await page.getByRole('group', { name: 'Server closed' }).getByRole('link').click();
    await textOf(rowsOf(page).first()).toContain('after 5.0 s idle');
    await page.goBack();

    const chart = page.getByRole('group', { name: /^Closes over time/ });
    do await chart.press('ArrowLeft');
    while ((await chart.locator('.readout').innerText()).includes('None'));
    await chart.press('Enter');
    await textOf(rowsOf(page)).toContain(ids.gap);
    await page.goBack();

    await drag(page, chart.locator('.u-over'), 0.02, 0.2);
    await paramOf(page, 'until').toMatch(/Z$/);
    await textOf(page.locator('.causes')).toMatch(/^Routine\s+idle timeout\s+\d+\s+100%$/);
  });
});

test('the list pages, filters through the address, and searches by trace id', async () => {
  const page = await open('/connections');
  await expect.poll(() => rowsOf(page).count()).toBe(50);
  await page.getByRole('button', { name: 'Next page' }).click();
  await expect.poll(() => rowsOf(page).count()).toBe(19);

  await page.getByLabel('Cause').selectOption('client closed');
  await page.getByLabel('Status').fill('5xx');
  await page.keyboard.press('Enter');
  await paramOf(page, 'status').toBe('5xx');
  await page.reload();
  await textOf(rowsOf(page).locator('.when small')).toBe(ids.long);

  await page.getByLabel('Status').fill('teapot');
  await page.keyboard.press('Enter');
  await textOf(page.getByRole('alert')).toContain('status must be a status such as 502');

  await page.getByLabel('Status').blur();
  await page.keyboard.press('/');
  await page.keyboard.insertText(recording.show(ids.gap).exchanges[0]!.traceId);
  await page.keyboard.press('Enter');
  await textOf(rowsOf(page).locator('.when small')).toBe(ids.gap);
});

test('Back returns to the same place in the list, and a time can be typed', async () => {
  const page = await open('/connections');
  await rowsOf(page).nth(40).scrollIntoViewIfNeeded();
  const place = await page.evaluate('scrollY');
  await rowsOf(page).nth(40).click();
  await page.getByRole('listbox').waitFor();
  await page.goBack();
  await expect.poll(() => page.evaluate('scrollY')).toBe(place);

  await page.getByLabel('Time').selectOption('between');
  await page.getByLabel('From', { exact: true }).fill('2019-12-31T00:00:01');
  await page.getByLabel('To', { exact: true }).fill('2020-01-01T00:00:01');
  await page.getByText('No connection matches.').waitFor();
  await paramOf(page, 'until').toBe(new Date('2020-01-01T00:00:01').toISOString());
});

test('a path full of markup stays text', async () => {
  const page = await open(`/connections?path=${encodeURIComponent(MARKUP)}`);
  await textOf(rowsOf(page)).toContain(MARKUP);
  expect(await page.locator('main img').count()).toBe(0);
  await rowsOf(page).click();
  await page.getByRole('option', { name: MARKUP }).click();
  for (const name of ['Timeline', 'Selected row', 'Log'])
    await textOf(page.getByRole('region', { name })).toContain(MARKUP);
  expect(await page.locator('main img').count()).toBe(0);
});

describe('one connection', () => {
  test('a long gap is compressed and labelled; selection and zoom live in the address', async () => {
    const page = await open(`/connections/${ids.gap}`);
    const handlerWidth = async () => (await page.locator('.track .handler').last().boundingBox())!.width;
    await textOf(page.locator('.fold-label')).toBe('60 s\n5.0 s');
    const before = await handlerWidth();
    expect(before).toBeGreaterThan(50);

    for (const key of ['End', 'ArrowUp', 'Enter']) await page.getByRole('listbox').press(key);
    await paramOf(page, 'zoom').toBe('60002..60004');
    await page.reload();
    await textOf(page.getByRole('option', { selected: true })).toMatch(/GET \/second[^]*kept alive/);
    expect(await handlerWidth()).toBeGreaterThan(2 * before);

    await page.getByRole('button', { name: 'Fit' }).click();
    await drag(page, page.locator('.axis'), 0.1, 0.3);
    await paramOf(page, 'zoom').toMatch(/^0\.\d+\.\.1\.\d+$/);
  });

  test('the log can be copied, and the trace opened in Jaeger', async () => {
    const page = await open(`/connections/${ids.refused}?row=1`, {
      permissions: ['clipboard-read', 'clipboard-write'],
    });
    await textOf(page.getByRole('option', { selected: true })).toContain('not kept alive: status drops it');
    const { close, exchanges } = recording.show(ids.refused);
    expect(await page.getByRole('link', { name: 'Open in Jaeger' }).first().getAttribute('href')).toBe(
      `http://127.0.0.1:16686/trace/${exchanges[0]!.traceId}`,
    );
    await page.getByRole('button', { name: 'Copy log' }).click();
    await expect.poll(() => page.evaluate('navigator.clipboard.readText()')).toContain(close!.explanation);
  });

  test('an upstream request lies within its cause, and leads to its own connection', async () => {
    const page = await open(`/connections/${ids.front}`);
    await page.getByRole('option', { name: 'GET /stock' }).click();
    const [outer, inner] = await Promise.all(
      [0, 1].map((nth) => page.locator('.track .handler').nth(nth).boundingBox()),
    );
    expect(inner!.x).toBeGreaterThan(outer!.x);
    expect(inner!.width / outer!.width).toBeCloseTo(11 / 14, 1);
    await page.getByRole('link', { name: ids.upstream }).click();
    await textOf(page.locator('.headline')).toMatch(/GET \/stock[^]*keepAliveTimeout is 5 s/);
  });

  test('an inferred cause is marked in words', async () => {
    const page = await open(`/connections/${ids.inferred}`);
    await textOf(page.locator('.headline')).toMatch(/probably[^]*inferred/);
    await textOf(page.getByRole('option').last()).toContain('probably server aborted');
  });

  test('of 10,000 requests only those in view are drawn, and it opens at the one that failed', async () => {
    const page = await open(`/connections/${ids.long}`);
    await textOf(page.locator('.headline')).toMatch(/^Request 7,000 failed/);
    await textOf(page.getByRole('option', { selected: true })).toMatch(/GET \/items\/7000\s+503/);
    expect(await page.getByRole('option').count()).toBeLessThan(20);
    await expect.poll(() => page.getByRole('option').first().getAttribute('aria-setsize')).toBe('3502');
    await page.getByRole('listbox').press('End');
    await textOf(page.getByRole('option', { selected: true })).toContain('Closed by the client');

    // The slowest is among those that were not loaded.
    await page.keyboard.press('s');
    await textOf(page.getByRole('option', { selected: true })).toContain('GET /items/2500');
    await page.keyboard.press('n');
    await textOf(page.locator('h1')).toContain('Answered 503');
  });

  test('a link to a 502 leads with its story, and follows it to the far end', async () => {
    const own = await startRecording();
    onTestFinished(() => own.stop());
    const { front } = recordChain(own.recorder, Date.now() - 60_000);
    await own.recorder.link.flush();
    const page = await visit(context, `${await startForTest(own.db)}/connections/${front.id}?request=31`);
    await textOf(page.locator('h1')).toMatch(/^Answered 502[^]*stock\.js:3/);
    const last = page.getByRole('option', { name: 'GET /stock' });
    await textOf(last).toMatch(/unanswered[^]*stock:9000/);
    expect(await last.locator('.bar.handler').count()).toBe(2);
    for (const key of ['ArrowDown', 'ArrowDown']) await page.getByRole('listbox').press(key);
    await page.getByRole('link', { name: 'Explain it' }).press('Enter');
    await textOf(page.locator('h1')).toMatch(/^Ended without a response/);
  });
});

test('every view fits a narrow window, in the dark too', async () => {
  const page = await open('/');
  await page.setViewportSize({ width: 360, height: 740 });
  await page.emulateMedia({ colorScheme: 'dark' });
  const views = {
    '/': 'canvas',
    '/requests': 'a.row',
    '/map': '.node',
    '/top': 'tbody tr',
    '/open': 'a.row',
    '/connections': 'a.row',
    [`/connections/${ids.front}?row=1`]: '.bar',
  };
  for (const [path, drawn] of Object.entries(views)) {
    await page.goto(dashboard.url + path);
    await page.locator(drawn).first().waitFor();
    expect(await page.evaluate('document.documentElement.scrollWidth'), path).toBeLessThanOrEqual(360);
  }
  expect(await page.evaluate('getComputedStyle(document.documentElement).backgroundColor')).toBe('rgb(15, 18, 24)');
});
