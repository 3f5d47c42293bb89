// Vitest's global setup: one folder for every `tempDir`, removed when the run ends.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export function setup() {
  // No test needs them, and to read a bundle of certificates triples the time that each Node takes to start.
  delete process.env.NODE_EXTRA_CA_CERTS;
  if (process.env.TEST_SCRATCH) return undefined;
  const scratch = (process.env.TEST_SCRATCH = mkdtempSync(join(tmpdir(), 'conntrace-test-')));
  return () => rmSync(scratch, { recursive: true, force: true });
}
