import Sqlite from 'better-sqlite3';
import type { BrowserContext } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { start, startForTest } from '../api/support.js';
import { startRecording, tempDb } from '../support/recording.js';
import { ask, hangUp, IDLE, open, serve, visit as visitServer } from '../support/traces.js';
import { launch, rowsOf, textOf, visit } from './support.js';

let context: BrowserContext;
beforeAll(async () => void (context = await launch()));
afterAll(() => context.browser()!.close());

async function record(db = tempDb()) {
  const recording = await startRecording({ db });
  onTestFinished(() => recording.stop());
  return recording;
}

test('the empty state gives way to traffic, and a countdown runs', async () => {
  const db = tempDb();
  const page = await visit(context, `${await startForTest(db)}/open`);
  await textOf(page.locator('main')).toMatch(/Nothing is recorded yet[^]*conntrace run -- node app.js/);

  const trace = open((await record(db)).recorder);
  serve(trace, '/hello');
  trace.wait({ ...IDLE, timeoutMs: 100_000 });
  await textOf(rowsOf(page)).toMatch(/on the client[^]*GET \/hello[^]*in \d+ s\s+keepAliveTimeout$/);
  await textOf(page.locator('.countdown b')).not.toBe(await page.locator('.countdown b').innerText());
});

test('live updates move neither the focus in a list nor the selection in a timeline', async () => {
  const { recorder, db } = await record();
  const trace = open(recorder);
  serve(trace, '/chosen');
  visitServer(recorder, 1, '/other');
  const page = await visit(context, `${await startForTest(db)}/connections`);
  await expect.poll(() => rowsOf(page).count()).toBe(2);
  await rowsOf(page).first().press('ArrowDown');
  const place = await page.locator(':focus').boundingBox();
  visitServer(recorder, 1, '/newer');
  await textOf(page.getByRole('status')).toContain('1 new');
  expect(await page.locator(':focus').boundingBox()).toEqual(place);

  await page.keyboard.press('Enter');
  await page.getByRole('option', { name: '/chosen' }).click();
  for (let count = 0; count < 30; count++) serve(trace, '/later');
  ask(trace, '/last');
  await textOf(page.locator('h1')).toContain('has not answered GET /last');
  hangUp(trace);
  await textOf(page.locator('h1')).toContain('The client closed it');
  await textOf(page.getByRole('option', { selected: true })).toContain('GET /chosen');
  expect(await page.getByRole('listbox').evaluate((list) => list.scrollTop)).toBe(0);
});

test('dropped records, an unknown id and a server that has gone are all said', async () => {
  const { recorder, db, stop } = await record();
  const { id } = visitServer(recorder);
  await stop();
  const file = new Sqlite(db);
  file.exec(
    'UPDATE processes SET dropped_records = 3; UPDATE connections SET gaps = 3; UPDATE exchanges SET flags = 8',
  );
  file.close();

  const dashboard = await start(db);
  onTestFinished(() => dashboard.close());
  const page = await visit(context, `${dashboard.url}/connections/${id}`);
  await textOf(page.getByRole('alert')).toMatch(/dropped 3 records[^]*its timeline has holes/);
  await textOf(page.getByRole('option')).toContain('records dropped');

  await page.goto(`${dashboard.url}/connections/nobody-1`);
  await textOf(page.getByRole('alert')).toContain('There is no connection nobody-1');
  await dashboard.close();
  await textOf(page.getByRole('alert')).toContain('does not answer');
});

test('a token is asked for once, and does not stay in the address', async () => {
  const url = await startForTest(tempDb(), { token: 'open sesame' });
  const page = await visit(context, `${url}/open`);
  await page.getByLabel('Token').fill('open sesame');
  await page.keyboard.press('Enter');
  await page.getByText('Nothing is recorded yet').waitFor();
  expect(page.url()).toBe(`${url}/open`);
});
