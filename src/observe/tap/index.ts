export { leadsBack } from './loop.js';
export { Tap } from './tap.js';
