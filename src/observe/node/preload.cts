// Runs before the application in every Node process, of any version. Whatever goes wrong here, the application runs.
// Under Node's permission model, this may be the only file of ours that can be read.
import fs = require('node:fs');
import threads = require('node:worker_threads');
import type * as Enter from './enter.js';
import type * as Thread from './launch/thread.js';
import type * as Start from './start.js';
import type * as Watch from './watch.js';

/** Set on the process, so that two copies of conntrace do not both trace it. */
const STARTED = Symbol.for('conntrace.register');
const THREAD_WARNING = 'conntrace.threadWarning';

function start(): void {
  if (!process.features.require_module) {
    throw new Error(`It needs Node 20.19, 22.12 or later, able to require() ES modules; this is ${process.version}.`);
  }
  if (process.permission?.has('fs.read') === false) {
    throw new Error(
      "Node's permission model is on. Recording needs " +
        '--allow-worker --allow-addons --allow-fs-read="*", and --allow-fs-write for the folder of its file.',
    );
  }
  const names = (require('./enter.js') as typeof Enter).enter();
  if (!names) return;
  (require('./start.js') as typeof Start).traceProcess(names, () => require('./watch.js') as typeof Watch);
  threads.setEnvironmentData(THREAD_WARNING, new Int32Array(new SharedArrayBuffer(4)));
}

/** Some of Node's modules open process.stderr as they load, only to ask for its colours. A pipe stays non-blocking after. */
function sparingStderr(load: () => void): void {
  const real = Object.getOwnPropertyDescriptor(process, 'stderr');
  if (!real?.configurable || fs.fstatSync(2).isCharacterDevice()) return load();
  Object.defineProperty(process, 'stderr', { value: { write: (text: string) => fs.writeSync(2, text) } });
  try {
    load();
  } finally {
    Object.defineProperty(process, 'stderr', real);
  }
}

/** Most threads never listen, and load nothing more. */
function watchThread(): void {
  process.getBuiltinModule('node:diagnostics_channel').subscribe('tracing:net.server.listen:asyncEnd', (message) => {
    try {
      (require('./launch/thread.js') as typeof Thread).listening(
        (message as { server: object }).server,
        THREAD_WARNING,
      );
    } catch {
      // An error here would end the thread.
    }
  });
}

function decline(error: Error): void {
  try {
    // Not through process.stderr, since opening that makes a pipe non-blocking.
    fs.writeSync(2, `conntrace: not tracing this process. ${error.message.split('\n', 1)[0]}\n`);
    // The mark of launch/witness.ts, which may be what could not be loaded.
    if (process.env.CONNTRACE_RUN) fs.writeFileSync(process.env.CONNTRACE_RUN, '+', { flag: 'r+' });
  } catch {
    // Standard error is closed, or the sandbox forbids the mark.
  }
}

if (!(STARTED in process)) {
  Object.defineProperty(process, STARTED, { value: true });
  try {
    if (threads.isMainThread) sparingStderr(start);
    else if (threads.getEnvironmentData(THREAD_WARNING)) watchThread();
  } catch (error) {
    decline(error as Error);
  }
}
