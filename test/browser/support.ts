import { execFileSync } from 'node:child_process';
import { chromium, type BrowserContext, type Locator, type Page } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';

/** One context for a file's tests: each new one costs a process. */
export async function launch() {
  const executablePath = process.env.CHROMIUM ?? execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim();
  const browser = await chromium.launch({ executablePath });
  return browser.newContext({
    viewport: { width: 1360, height: 900 },
    permissions: ['clipboard-read', 'clipboard-write'],
  });
}

/** A page that fails its test on a script's error, a dialog, a breach of the policy, or a request to another host. */
export async function visit(context: BrowserContext, url: string) {
  const page = await context.newPage();
  const faults: string[] = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('dialog', (dialog) => faults.push(`dialog: ${dialog.message()}`));
  page.on('console', (message) => /Content.Security.Policy/i.test(message.text()) && faults.push(message.text()));
  page.on('request', (request) => request.url().startsWith(new URL(url).origin) || faults.push(request.url()));
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(url);
  return page;
}

/** What a reader sees in it, asked for again until it matches. */
export const textOf = (locator: Locator) => expect.poll(async () => (await locator.allInnerTexts()).join('\n'));

export const paramOf = (page: Page, name: string) => expect.poll(() => new URL(page.url()).searchParams.get(name));

export const rowsOf = (page: Page) => page.getByRole('list', { name: 'Connections' }).getByRole('link');

export async function drag(page: Page, over: Locator, fromShare: number, toShare: number) {
  const { x, y, width, height } = (await over.boundingBox())!;
  await page.mouse.move(x + width * fromShare, y + height / 2);
  await page.mouse.down();
  await page.mouse.move(x + width * toShare, y + height / 2, { steps: 3 });
  await page.mouse.up();
}
