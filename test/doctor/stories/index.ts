import { CODES } from './codes.js';
import { FIRST_BYTES } from './first-bytes.js';
import { LINGERING } from './lingering.js';
import { REUSE_FAILURES } from './reuse-failures.js';
import { TRANSFERS } from './transfers.js';
import { WAITS } from './waits.js';
import { WASTE } from './waste.js';

export const SCRIPTS = [...REUSE_FAILURES, ...WASTE, ...LINGERING, ...TRANSFERS, ...CODES, ...FIRST_BYTES, ...WAITS];
