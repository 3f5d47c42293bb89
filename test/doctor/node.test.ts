import { createRequire } from 'node:module';
import { STORIES } from './stories/index.js';
import { perform } from './support/perform.js';

// The built code, loaded by Node itself: it tells its own stack frames from the application's by their folder.
const { attach } = createRequire(import.meta.url)('../../dist/observe/node/patches/attach.js');

// Each test file has a process of its own, so the patches reach no other.
perform(['node', 'agent', 'fetch'], STORIES, { prepare: attach });
