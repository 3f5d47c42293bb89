// Runs before the application in every Node process, of any version. Whatever goes wrong here, the application runs.
import fs = require('node:fs');
import path = require('node:path');
import threads = require('node:worker_threads');
import type * as Start from './start.js';

/** Set on the process, so that two copies of conntrace do not both trace it. */
const STARTED = Symbol.for('conntrace.register');
const OUR_COMMAND = path.join(__dirname, '../../cli/main.js');
/** They inherit NODE_OPTIONS only to pass it on. */
const PACKAGE_MANAGERS =
  /[\\/](np[mx]-cli|(yarn|yarnpkg|pnpm|pnpx|corepack)(-[\d.]+)?|corepack[\\/]dist[\\/]np[mx])\.[cm]?js$/;

function isTool(script: string | undefined): boolean {
  try {
    const file = fs.realpathSync(script ?? '');
    return file === OUR_COMMAND || PACKAGE_MANAGERS.test(file);
  } catch {
    // `node -e`, or a script named without its extension.
    return false;
  }
}

function start(): void {
  if (!process.features.require_module) {
    throw new Error(`It needs Node 20.19, 22.12 or later, able to require() ES modules; this is ${process.version}.`);
  }
  (require('./start.js') as typeof Start).traceProcess();
}

if (threads.isMainThread && !(STARTED in process) && !isTool(process.argv[1])) {
  Object.defineProperty(process, STARTED, { value: true });
  try {
    start();
  } catch (error) {
    console.error(`conntrace: not tracing this process. ${(error as Error).message.split('\n', 1)[0]}`);
  }
}
