// Plays stories all at once into one recording, and makes a test of what the doctor says about each.
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, test } from 'vitest';
import { diagnose } from '../../../src/doctor/diagnose.js';
import type { Connection, Finding, Severity } from '../../../src/model/views.js';
import type { Recorder } from '../../../src/recorder/recorder.js';
import { startRecording, type Recording } from '../../support/recording.js';
import { Stage, type Vantage } from './stage.js';

export const STUCK_MS = 1000;

interface Play {
  /** What happens, as the rest of a sentence. */
  when: string;
  from: readonly Vantage[];
  play(stage: Stage): Promise<unknown>;
  stuckAfterMs?: number;
}

type ByVantage<T> = Partial<Record<Vantage, T>>;

export interface Story extends Play {
  rule: string;
  /** The one finding that it must give. Without it, the story is a healthy look-alike and must give none. */
  finds?: {
    severity: Severity;
    /** Of the summary and the fix together. */
    says: RegExp;
    severityFrom?: ByVantage<Severity>;
    alsoSays?: ByVantage<RegExp>;
  };
}

export interface Theatre {
  /** The address on which the stories for `capture` are played. */
  captureHost?: string;
  /** Before the first round. */
  prepare?(recorder: Recorder): unknown;
  /** Before each round. What it returns is called once the round's traffic is over. */
  begin?(recording: Recording): Promise<() => Promise<unknown>>;
}

interface Act {
  story: Story;
  vantage: Vantage;
  findings: Finding[];
  connections: Connection[];
  error?: unknown;
}

const STAGGER_MS = 25;
const MAX_PLAY_MS = 20_000;
const MAX_ROUNDS = 8;
/** The sources tell a reaction from a timer by 100 ms, so a machine that froze for a third of that may have played another story. */
const FREEZE_MS = 33;

const roleOf = (vantage: Vantage) =>
  ({ connector: 'server', node: 'server', tap: 'observer', capture: 'observer' })[vantage as string] ?? 'client';

function check({ story: { rule, finds }, vantage, findings, connections, error }: Act) {
  if (error) throw error;
  const seen = connections.slice(0, 6).map(({ close, waiting, requests }) => ({ requests, close, waiting }));
  const evidence = JSON.stringify({ findings, seen }, (key, value) =>
    key === 'at' ? undefined : (value ?? undefined),
  );
  expect(connections.length, 'connections recorded').toBeGreaterThan(0);
  const expected = finds ? [`${finds.severityFrom?.[vantage] ?? finds.severity} ${rule}`] : [];
  expect(
    findings.map((finding) => `${finding.severity} ${finding.rule}`),
    evidence,
  ).toEqual(expected);
  if (!finds) return;
  const text = `${findings[0].summary} ${findings[0].fix}`;
  expect(text).toMatch(finds.says);
  expect(text).toMatch(finds.alsoSays?.[vantage] ?? '');
  expect(text).not.toMatch(/undefined|NaN|null|Infinity|secret/);
}

function passes(act: Act) {
  try {
    check(act);
    return true;
  } catch {
    return false;
  }
}

/** Resolves with whether the machine froze meanwhile. */
async function playRound(acts: Act[], recording: Recording, theatre: Theatre) {
  const end = await theatre.begin?.(recording);
  const since = Date.now();
  const delay = monitorEventLoopDelay();
  const stages = acts.map(
    ({ vantage }) => new Stage(vantage, recording.recorder, vantage === 'capture' ? theatre.captureHost : undefined),
  );
  delay.enable();
  await Promise.all(
    acts.map(async (act, index) => {
      // A replay leaves more room between the stories, in case it was they that froze the machine.
      await sleep(index * Math.max(STAGGER_MS, 1000 / acts.length));
      const tooLong = sleep(MAX_PLAY_MS, undefined, { ref: false }).then(() => expect.fail('The story did not end.'));
      act.error = await Promise.race([act.story.play(stages[index]), tooLong]).then(
        () => undefined,
        (error: unknown) => error,
      );
    }),
  );
  delay.disable();
  await end?.();
  await recording.recorder.flush();

  const all = recording.list({ since });
  const thresholds = new Set(acts.map(({ story }) => story.stuckAfterMs ?? STUCK_MS));
  const reports = new Map(
    [...thresholds].map((ms) => [ms, recording.query((store) => diagnose(store, { since, stuckAfterMs: ms }))]),
  );
  for (const [index, act] of acts.entries()) {
    const { subjects } = stages[index];
    act.connections = all.filter(
      ({ role, server }) =>
        [roleOf(act.vantage), act.vantage === 'proxy' && 'server'].includes(role) && subjects.has(server.port!),
    );
    const { findings } = reports.get(act.story.stuckAfterMs ?? STUCK_MS)!;
    act.findings = findings.filter(({ connections }) => act.connections.some(({ id }) => id === connections[0]));
  }
  await Promise.all(stages.map((stage) => stage.strike()));
  await sleep(200);
  return delay.max / 1e6 > FREEZE_MS;
}

export function perform(vantages: readonly Vantage[], stories: readonly Story[], theatre: Theatre = {}) {
  const acts: Act[] = vantages.flatMap((vantage) =>
    stories
      .filter(({ from }) => from.includes(vantage))
      .map((story) => ({ story, vantage, findings: [], connections: [] })),
  );

  beforeAll(async () => {
    const recording = await startRecording();
    await theatre.prepare?.(recording.recorder);
    let due = acts;
    for (let round = 0; round < MAX_ROUNDS && due.length > 0; round++) {
      const froze = await playRound(due, recording, theatre);
      due = froze ? due.filter((act) => !passes(act)) : [];
    }
    await recording.stop();
  }, 240_000);

  for (const act of acts) {
    const { rule, finds, when } = act.story;
    test(`${act.vantage}: ${rule} ${finds ? 'is found' : 'stays silent'} when ${when}`, () => check(act));
  }
}
