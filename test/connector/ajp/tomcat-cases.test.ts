import { beforeAll, describe, test } from 'vitest';
import { AJP_CASES, playAjp } from '../../support/tomcat/ajp-cases.js';
import { useAjpConnector } from '../harness.js';

const serve = useAjpConnector();
let served: Awaited<ReturnType<typeof serve>>;
beforeAll(async () => {
  served = await serve();
});

describe("AJP conversations get Tomcat's answer and their cause", () => {
  test.concurrent.for(AJP_CASES)('$name', async (ajpCase, { expect }) => {
    const { said, front } = await playAjp(ajpCase, served.port);
    expect(said).toBe(ajpCase.ours ?? ajpCase.tomcat);
    const { close } = await (ajpCase.cause ? served.closed(front) : served.waiting('idle_keep_alive', front));
    expect(close).toEqual(
      ajpCase.cause ? expect.objectContaining({ cause: ajpCase.cause, by: 'server', inferred: false }) : null,
    );
  });
});
