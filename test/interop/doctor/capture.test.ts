import { STORIES } from '../../doctor/stories/index.js';
import { perform } from '../../doctor/support/perform.js';
import { TCPDUMP } from './tcpdump.js';

perform(['capture'], STORIES, TCPDUMP);
