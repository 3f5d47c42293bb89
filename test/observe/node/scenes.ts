// For a program that plays several scenes at once, each on a port of its own, and then prints `played` with their ports.
import { afterAll, beforeAll, expect } from 'vitest';
import { diagnose } from '../../../src/doctor/diagnose.js';
import { eventually, startProgram, type Program } from './harness.js';

/** `back` is the port of a scene's upstream. */
type Played = Record<string, { port: number; back?: number; saw?: unknown; sent?: string[] }>;

/** Starts the program before the tests around this call, and stops it after them. */
export function useScenes(file: string, env: Record<string, string> = {}) {
  let app: Program;
  const played: Played = {};
  beforeAll(async () => {
    app = startProgram([file], { env });
    Object.assign(played, await app.printed('played'));
  });
  afterAll(async () => expect((await app.stop()).stderr).toBe(''));

  const portOf = (scene: string | number) => (typeof scene === 'string' ? played[scene]!.port : scene);

  /** One end's records, oldest first. */
  function records(scene: string | number, role: string) {
    const port = portOf(scene);
    const found = app.list({ port }).filter((each) => each.role === role && each.server.port === port);
    return found.reverse().map(({ id }) => app.show(id));
  }

  const shows = (scene: string | number, role: string, ...expected: object[]) =>
    eventually(() => expect(records(scene, role)).toMatchObject(expected));

  const findings = (scene: string | number) =>
    app.query((store) => diagnose(store, { port: portOf(scene), stuckAfterMs: 200 })).findings;

  return {
    played,
    records,
    shows,
    findings,
    db: () => app.db,
    bothShow: (scene: string, ...expected: object[]) =>
      Promise.all(['client', 'server'].map((role) => shows(scene, role, ...expected))),
    /** Each is a rule, and what its summary and fix must match. */
    finds: (scene: string | number, ...expected: [string, RegExp][]) =>
      eventually(() =>
        expect(findings(scene).map(({ rule, summary, fix }) => [rule, `${summary} ${fix}`])).toEqual(
          expected.map(([rule, text]) => [rule, expect.stringMatching(text)]),
        ),
      ),
    async seesTheSameUntraced() {
      const bare = startProgram([file], { env, traced: false });
      const seen = (scenes: Played) => Object.entries(scenes).map(([name, { saw }]) => [name, saw]);
      const expected = seen(await bare.printed('played'));
      await bare.stop();
      expect(seen(played)).toEqual(expected);
    },
  };
}
