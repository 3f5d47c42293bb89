/**
 * Parameters for `fc.assert`: `runs` from a fixed seed. Under `npm run fuzz`, a new seed and FUZZ_SECONDS (60) for each
 * property; fast-check prints the seed of a failure.
 */
export function fuzzRuns(runs: number) {
  if (!process.env.FUZZ_LONG) return { seed: 20_260_101, numRuns: runs };
  const interruptAfterTimeLimit = Number(process.env.FUZZ_SECONDS ?? 60) * 1000;
  return {
    seed: Number(process.env.FUZZ_SEED ?? Date.now()),
    numRuns: Number.MAX_SAFE_INTEGER,
    interruptAfterTimeLimit,
  };
}
