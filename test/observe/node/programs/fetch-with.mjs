import { fetch as undiciFetch } from 'undici';

/** Node's own fetch, except where that no longer takes a dispatcher of the undici that these tests install. */
export const fetchWith = (dispatcher) =>
  dispatcher && Number.parseInt(process.versions.undici) >= 8 ? undiciFetch : globalThis.fetch;
