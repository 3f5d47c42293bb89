// What the preload does before it loads the recorder, which a process that only starts others never needs.
import { realpathSync } from 'node:fs';
import { basename } from 'node:path';
import type { Tuning } from '../../recorder/recorder.js';
import { installed } from '../../runtime/installation.js';
import { patchChildren } from './patches/children.js';
import { PACKAGE_MANAGERS, PRELOAD_OPTION } from './launch/node-options.js';
import { becomePm2App, checkPm2Daemon, PM2_COMMAND, PM2_DAEMON } from './launch/pm2.js';
import { testify } from './launch/witness.js';

/** Returns what to call this process, or undefined if it has the preload only to pass it on. */
export function enter(): Tuning | undefined {
  const underRun = !!process.env.NODE_OPTIONS?.includes(PRELOAD_OPTION);
  if (underRun) patchChildren();

  const app = becomePm2App(real(process.argv[1]));
  const script = real(app?.script ?? process.argv[1]);
  if (PM2_COMMAND.test(script)) {
    if (underRun) checkPm2Daemon();
    // pm2's apps may start only after its command has ended, so `run` must not report that nothing was traced.
    testify('explained');
    return undefined;
  }
  if (script === installed('dist/cli/main.js') || PACKAGE_MANAGERS.test(script) || PM2_DAEMON.test(script)) {
    return undefined;
  }
  testify('reached');
  return app ? { service: app.name, command: basename(script) } : {};
}

function real(script: string | undefined): string {
  try {
    return script ? realpathSync(script) : '';
  } catch {
    // An argument of `node -e`, or a script named without its extension.
    return '';
  }
}
