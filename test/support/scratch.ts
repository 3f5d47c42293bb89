// Vitest's global setup: one folder for every `tempDir`, removed when the run ends.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export function setup() {
  if (process.env.TEST_SCRATCH) return undefined;
  const scratch = (process.env.TEST_SCRATCH = mkdtempSync(join(tmpdir(), 'conntrace-test-')));
  return () => rmSync(scratch, { recursive: true, force: true });
}
