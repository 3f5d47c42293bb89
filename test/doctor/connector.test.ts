import { STORIES } from './stories/index.js';
import { perform } from './support/perform.js';

perform(['connector'], STORIES);
