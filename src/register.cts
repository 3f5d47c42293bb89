// `node --require conntrace/register app.js`, on a Node of any version.
import type * as Module from 'node:module';

try {
  require('./register.js');
} catch {
  // This Node cannot require an ES module, which the preload tells the user. No bundler follows this call.
  (require('node:module') as typeof Module).createRequire(__filename)('./observe/node/preload.cjs');
}
