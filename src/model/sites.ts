/** Follows a request's `file:line` that was not read from its own stack, but taken from earlier requests like it. */
export const ASSUMED = ' (probably)';

export const isAssumed = (site: string): boolean => site.endsWith(ASSUMED);

export const plainSite = (site: string): string => (isAssumed(site) ? site.slice(0, -ASSUMED.length) : site);
