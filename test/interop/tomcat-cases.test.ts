import { afterAll, beforeAll, describe, test } from 'vitest';
import { CASE_SETTINGS, CASES } from '../support/tomcat/cases.js';
import { play } from '../support/tomcat/play.js';
import { startTomcat, type Tomcat } from './support/tomcat.js';

let tomcat: Tomcat;
beforeAll(async () => {
  tomcat = await startTomcat(CASE_SETTINGS);
  await play(CASES[0]!, tomcat.port); // The first request loads classes, and is slow.
});
afterAll(() => tomcat?.stop());

describe('the real Tomcat still gives the recorded answer', () => {
  test.concurrent.for(CASES)('$name', async (wireCase, { expect }) => {
    expect((await play(wireCase, tomcat.port)).answer).toEqual(wireCase.tomcat);
  });
});
