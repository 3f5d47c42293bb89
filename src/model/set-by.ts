// Where a limit came from. Nobody finds a default by searching their own code for it.

/**
 * `node`: a default of Node's. `default`: one of undici's or of ours. `hint`: the server's Keep-Alive header. A library may
 * have chosen the value itself, or been given it.
 */
export type SetBy = 'node' | 'default' | 'hint' | 'program' | `library:${string}`;

const PHRASES: Record<string, string | undefined> = {
  node: "Node's default",
  default: 'the default',
  hint: "from the server's hint",
  program: 'set by the program',
};

export const libraryOf = (setBy: SetBy | undefined): string | undefined => /^library:(.*)/s.exec(setBy ?? '')?.[1];

/** ", Node's default", to follow a limit's value. Empty where that is unknown, or the setting's name has said it. */
export function whoSet({ setting = '', setBy }: { setting?: string; setBy?: SetBy }): string {
  if (!setBy || /Keep-Alive|default/.test(setting)) return '';
  return `, ${libraryOf(setBy) === undefined ? PHRASES[setBy] : `set through ${libraryOf(setBy)}`}`;
}

/** Fixed in Node 20, and the default in later versions. */
const KEEP_ALIVE_BUFFER_MS = 1000;
const TIMER_SLACK_MS = 150;

/** Node's server advertises its keepAliveTimeout and closes later, so that a client which heeds it closes first. */
export function nodeMargin({ setting, limit }: { setting?: string; limit?: number }, allowedMs: number): string {
  if (setting !== 'server.keepAliveTimeout' || limit === undefined || !(allowedMs - limit >= TIMER_SLACK_MS)) return '';
  const isUsual = Math.abs(allowedMs - limit - KEEP_ALIVE_BUFFER_MS) <= TIMER_SLACK_MS;
  return `, and Node adds ${isUsual ? '1 s' : 'a margin'} as its keepAliveTimeoutBuffer`;
}

/** What a caller's limit on a request is called, where it is no setting of the client. */
export const SIGNAL_TIMEOUT = 'AbortSignal.timeout';
export const OWN_TIMEOUT = "the caller's own timeout";
export const LIBRARY_TIMER = "a library's timer";
