// The first questions of an incident, each in two clicks from the overview, on the demo's three services.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startCli } from '../support/cli.js';
import { launch, paramOf, textOf, visit } from './support.js';

let demo, context, url;

beforeAll(async () => {
  demo = startCli(['demo', '--listen', '0', '--dashboard', '0']);
  [context, [, url]] = await Promise.all([launch(), demo.said(/Dashboard: +(\S+)/)]);
  await demo.said(/Ctrl-C/);
}, 90_000);
afterAll(() => Promise.all([context?.browser().close(), demo?.stop()]));

const region = (page, name) => page.getByRole('region', { name, exact: true });
const tab = (page, name) => page.getByRole('navigation', { name: 'Views' }).getByRole('link', { name }).click();
const requestsOf = (page) => page.getByRole('list', { name: 'Requests' }).getByRole('link');

test('which requests failed, and why?', async () => {
  const page = await visit(context, url);
  await region(page, 'Failed requests').getByRole('link', { name: 'status 502' }).click();
  const checkouts = requestsOf(page).filter({ hasText: '/checkout/' });
  await textOf(checkouts.locator('code')).toBe([20, 15, 10, 5].map((id) => `POST /checkout/${id}`).join('\n'));
  await checkouts.last().click();
  await textOf(page.locator('h1')).toMatch(/502/);
  await textOf(page.locator('main')).toMatch(/POST \/orders\/5[^]*orders\.js:\d+/);
});

test('a list of connections by status shows, and opens at, the request that has it', async () => {
  const page = await visit(context, `${url}/connections?status=502&service=storefront`);
  const rows = page.getByRole('list', { name: 'Connections' }).getByRole('link');
  await textOf(rows.locator('.status')).toMatch(/^502(\n502)*$/);
  await rows.first().click();
  await paramOf(page, 'request').toMatch(/^\d+$/);
});

test('between whom?', async () => {
  const page = await visit(context, url);
  await tab(page, 'Map');
  const row = (name) => page.getByRole('row').filter({ hasText: name });
  await textOf(row('orders → inventory')).toMatch(/none\s+agent.timeout is not set\s+3 s, before the client/);
  await textOf(row('storefront → orders')).toContain('failed_requests');
  await textOf(row(/orders → localhost:\d+/)).toContain('unknown');
  await page.locator('.node', { hasText: 'inventory' }).click();
  await textOf(page.getByRole('rowheader')).toMatch(/^(\w+ → inventory\s*){2}$/);
});

test('which route, or line of code?', async () => {
  const page = await visit(context, url);
  await tab(page, 'Top');
  await page.getByRole('link', { name: 'Line of code' }).click();
  await textOf(page.getByRole('rowheader')).toMatch(/storefront\.js:\d+/);
  await page.getByRole('link', { name: 'Route' }).click();
  await page.getByRole('row').filter({ hasText: '/checkout/:id' }).locator('.failed a').click();
  await textOf(requestsOf(page).locator('.status')).toMatch(/^(50[23]\s*){6,}$/);
});

test('search finds a service, a host and a path', async () => {
  const page = await visit(context, url);
  for (const [text, shown] of [
    ['invent', 'inventory'],
    ['localhost', '127.0.0.1'],
    ['/admin', 'POST /admin/recount'],
  ]) {
    await page.getByRole('searchbox').fill(text);
    await page.keyboard.press('Enter');
    await expect.poll(() => decodeURIComponent(page.url())).toContain(text);
    await textOf(page.locator('a.row').first()).toContain(shown);
  }
});

test('did the fix work?', { timeout: 60_000 }, async () => {
  const page = await visit(context, url);
  await page.getByLabel('Service', { exact: true }).selectOption('orders');
  await expect.poll(() => region(page, 'Failed requests').locator('.flag.exit').count()).toBe(1);
  const findings = region(page, 'Findings');
  await expect
    .poll(() => findings.locator('.stopped').allInnerTexts(), { timeout: 45_000 })
    .toEqual([
      expect.stringMatching(/to the orders server[^]*First seen at [\d:]+, last at[^]*orders started anew at/),
    ]);
  expect(await findings.innerText()).not.toMatch(/demo|\dZ\b|UTC/);
});
