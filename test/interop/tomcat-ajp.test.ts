import { afterAll, beforeAll, describe, test } from 'vitest';
import { AJP_CASES, playAjp } from '../support/tomcat/ajp-cases.js';
import { startTomcat, type Tomcat } from './support/tomcat.js';

let tomcat: Tomcat;
beforeAll(async () => {
  tomcat = await startTomcat();
});
afterAll(() => tomcat?.stop());

// test/connector/ajp/tomcat-cases.test.ts plays the same conversations to the connector.
describe("the real Tomcat's AJP port still says what was recorded", () => {
  test.concurrent.for(AJP_CASES)('$name', async (ajpCase, { expect }) => {
    const { said, front } = await playAjp(ajpCase, tomcat.ajpPort);
    front.socket.destroy();
    expect(said).toBe(ajpCase.tomcat);
  });
});
