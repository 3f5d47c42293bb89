// `node --import conntrace/register app.js`. Whatever goes wrong here, the application runs.
import { messageOf } from './model/errors.js';
import { traceProcess } from './observe/node/start.js';
import { warn } from './recorder/control.js';

try {
  await traceProcess();
} catch (error) {
  warn(`not tracing this process. ${messageOf(error).split('\n', 1)[0]}`);
}
