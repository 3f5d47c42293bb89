// Decides whether this process is traced, and starts its recorder.
import { realpathSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { isMainThread } from 'node:worker_threads';

/** Set on the process, so that two copies of conntrace do not both trace it. */
const STARTED = Symbol.for('conntrace.register');
const OUR_COMMAND = fileURLToPath(new URL('../../cli/main.js', import.meta.url));
/** They inherit NODE_OPTIONS only to pass it on. */
const PACKAGE_MANAGERS =
  /[\\/](np[mx]-cli\.js|(yarn|yarnpkg|pnpm|pnpx|corepack)(-[\d.]+)?\.[cm]?js|corepack[\\/]dist[\\/]np[mx]\.js)$/;

export async function traceProcess(): Promise<void> {
  if (!isMainThread || STARTED in process || isTool(process.argv[1])) return;
  Object.defineProperty(process, STARTED, { value: true });

  const [{ startRecorder }, { attach }] = await Promise.all([
    import('../../start-recorder.js'),
    import('./patches/attach.js'),
  ]);
  const recorder = await startRecorder();
  attach(recorder);

  // Child processes share the file wherever they run, and cannot share the ports.
  process.env.CONNTRACE_DB = recorder.settings.db;
  delete process.env.CONNTRACE_DASHBOARD;
  delete process.env.CONNTRACE_PROMETHEUS;
}

function isTool(script: string | undefined): boolean {
  try {
    const file = realpathSync(script ?? '');
    return file === OUR_COMMAND || PACKAGE_MANAGERS.test(file);
  } catch {
    // `node -e`, or a script named without its extension.
    return false;
  }
}
