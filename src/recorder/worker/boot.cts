// The worker's entry. A main thread that waits for the start hears no 'error' event, so it is also told of a failure to load.
import type * as Announce from './announce.js';
import type * as Main from './main.js';

require('../../runtime/thread-output.js');
const { announceFailure } = require('./announce.js') as typeof Announce;

async function work(): Promise<void> {
  await (require('./main.js') as typeof Main).work();
}

// As an uncaught error, which ends the thread whatever --unhandled-rejections says.
work().catch((error: unknown) => process.nextTick(announceFailure, error));
