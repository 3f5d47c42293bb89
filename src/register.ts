// `node --import conntrace/register app.js`. With --require, register.cts comes first.
import { messageOf } from './model/errors.js';
import { requireInstalled } from './runtime/installation.js';
import { warn } from './runtime/warn.js';

try {
  // By its path, so that it stays out of a bundle, where its frames could not be told from the application's.
  requireInstalled('./dist/observe/node/preload.cjs');
} catch (error) {
  warn(`not tracing this process. ${messageOf(error)}`);
}
