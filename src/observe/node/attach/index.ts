// The command's side of attaching. What runs in the other process begins at guest.ts.
export { programsUnder } from './target/family.js';
export { descriptorLinksOf } from './target/status.js';
export { vet } from './target/vet.js';
export { Visit, type Arrival, type Departure } from './visit.js';
