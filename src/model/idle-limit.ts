// The setting by which a listener or a pool closes idle connections, under whichever name its stack has for it.
import type { Settings } from './facts.js';

export interface IdleSetting {
  setting: string;
  /** Null where the timer is switched off. */
  ms: number | null;
}

function firstOf(settings: Settings, names: readonly string[]): IdleSetting | undefined {
  const setting = names.find((name) => typeof settings[name] === 'number');
  if (setting === undefined) return undefined;
  const ms = settings[setting] as number;
  return { setting, ms: ms > 0 ? ms : null };
}

export const listenerIdleLimit = (settings: Settings): IdleSetting | undefined =>
  firstOf(settings, ['keepAliveTimeout', 'server.keepAliveTimeout']);

/** A pool that keeps no connection has no idle time. */
export const poolIdleLimit = (settings: Settings): IdleSetting | undefined =>
  settings['agent.keepAlive'] === false
    ? undefined
    : firstOf(settings, ['agent.timeout', 'keepAliveTimeout', 'upstreamIdleTimeout']);
