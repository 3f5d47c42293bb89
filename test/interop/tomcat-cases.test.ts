// test/connector plays the same cases to the connector.
import { afterAll, beforeAll, describe, test } from 'vitest';
import { forward, frontServer } from '../support/ajp-front.js';
import { AJP_CASES, playAjp } from '../support/tomcat/ajp-cases.js';
import { CASE_SETTINGS, CASES, EDGE_CASES, PATIENT_SETTINGS } from '../support/tomcat/cases.js';
import { play } from '../support/tomcat/play.js';
import { startTomcat, type Tomcat } from './support/tomcat.js';

let usual: Tomcat;
let patient: Tomcat;
beforeAll(async () => {
  [usual, patient] = await Promise.all([startTomcat(CASE_SETTINGS), startTomcat(PATIENT_SETTINGS)]);
  // The first request loads classes, and is slow.
  await Promise.all([usual, patient].map(({ port }) => play(CASES[0]!, port)));
});
afterAll(() => Promise.all([usual?.stop(), patient?.stop()]));

describe('the real Tomcat still gives the recorded answer', () => {
  test.concurrent.for([...CASES, ...EDGE_CASES])('$name', async (wireCase, { expect }) => {
    const { port } = wireCase.cause?.endsWith('_timeout') ? usual : patient;
    expect((await play(wireCase, port)).answer).toEqual(wireCase.tomcat);
  });
});

describe('its AJP port still says what was recorded', () => {
  test.concurrent.for(AJP_CASES)('$name', async (ajpCase, { expect }) => {
    const { said, front } = await playAjp(ajpCase, patient.ajpPort);
    front.socket.destroy();
    expect(said).toEqual(typeof ajpCase.tomcat === 'string' ? ajpCase.tomcat : expect.stringMatching(ajpCase.tomcat));
  });

  test('it has no request cap', async ({ expect }) => {
    const front = await frontServer(patient.ajpPort);
    for (let count = 0; count < 101; count++) expect((await front.ask(forward())).said).toBe('200, "ok", reuse');
    front.socket.destroy();
  });
});
