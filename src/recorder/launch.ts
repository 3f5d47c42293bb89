// All that comes before the worker's start. A preload loads the rest of the recorder while the worker starts.
import { randomBytes } from 'node:crypto';
import { resolve } from 'node:path';
import { tagFrom } from '../model/ids.js';
import { oddSettings } from '../otel/odd-settings.js';
import { exportsMetrics, exportsSpans } from '../otel/wanted.js';
import { requireRoom } from '../runtime/room.js';
import { requirePermissions } from '../runtime/sandbox.js';
import { warn } from '../runtime/warn.js';
import type { RecorderSettings } from './options.js';
import { commandName, defaultService } from './program.js';
import { WorkerLink } from './trace/worker-link.js';

export interface Tuning {
  /** Blocks the caller while the ring is full, instead of dropping. For input that can wait, such as a file. */
  lossless?: boolean;
  ringBytes?: number;
  /** The service's name where neither the settings nor the OTEL variables give one. */
  service?: string;
  /** The program's file name, where `process.argv` names a wrapper. */
  command?: string;
  /** The Unix socket at which another process lends its SQLite, for a Node that can load none. */
  sqliteAt?: string;
}

/** A recorder's worker, not yet started. */
export interface Launch {
  link: WorkerLink;
  settings: RecorderSettings;
  tag: string;
}

export const newTag = (): string => tagFrom(randomBytes(5));

/** Throws if this process has no room or no permission for a worker. */
export function prepareLaunch(
  given: RecorderSettings,
  { lossless = false, ringBytes, service, sqliteAt, command = commandName() }: Tuning,
): Launch {
  const { env } = process;
  const settings = { ...given, db: resolve(given.db), service: given.service ?? defaultService(env, service) };
  // A lossless producer blocks on the worker by design, and has no traffic to hold up, so that is no stall.
  if (lossless) settings.stallAfter = -1;
  requirePermissions(settings.db);
  requireRoom();
  oddSettings(settings.otlp, env).forEach(warn);
  const telemetry =
    exportsSpans(settings.otlp, env) || exportsMetrics(settings.otlp, env) || settings.prometheus !== undefined;
  const tag = newTag();
  return { link: new WorkerLink({ settings, tag, command, telemetry, lossless, ringBytes, sqliteAt }), settings, tag };
}
