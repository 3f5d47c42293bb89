// Node's permission model. It does not reach into a thread or an addon, so the recorder keeps to it of its own accord.
import { dirname, join } from 'node:path';
import { UnavailableError } from './unavailable.js';

export const sandboxAdvice = (db: string): string =>
  "Node's permission model is on. Recording needs " +
  `--allow-worker --allow-addons --allow-fs-read="*" --allow-fs-write="${join(dirname(db), '*')}".`;

/** Throws unless the process may do all that recording to `db` takes. */
export function requirePermissions(db: string): void {
  // `process.permission` exists only when the model is on.
  const permission = process.permission as NodeJS.ProcessPermission | undefined;
  if (!permission) return;
  // Node 20 cannot be asked about addons.
  const addons = [...process.execArgv, process.env.NODE_OPTIONS].join(' ').includes('--allow-addons');
  const files = [db, `${db}-wal`, `${db}-shm`].every((file) => permission.has('fs.write', file));
  if (addons && files && permission.has('worker') && permission.has('fs.read')) return;
  throw new UnavailableError(sandboxAdvice(db));
}
