// The worker's entry. A main thread that waits for the start hears no 'error' event, so it is also told of a failure to load.
import { messageOf } from '../../model/errors.js';
import { announce, hasAnnounced } from './announce.js';

try {
  await (await import('./main.js')).work();
} catch (error) {
  if (hasAnnounced()) throw error;
  announce({ failed: messageOf(error) });
}
