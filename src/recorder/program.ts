// What to call the running program. Never its arguments, which may hold secrets.
import { readFileSync } from 'node:fs';
import { basename, dirname, extname, join } from 'node:path';

export const commandName = (): string => basename(process.argv[1] ?? process.argv0);

export function defaultService(env: NodeJS.ProcessEnv, fallback?: string): string {
  const attribute = /(?:^|,)\s*service\.name\s*=\s*([^,]+)/.exec(env.OTEL_RESOURCE_ATTRIBUTES ?? '')?.[1]?.trim();
  const script = process.argv[1];
  return (
    env.OTEL_SERVICE_NAME ||
    attribute ||
    fallback ||
    (script && (packageName(script) ?? basename(script, extname(script)))) ||
    'node'
  );
}

/** The nearest package's name. A framework's own command, such as `next start`, counts as the project around it. */
function packageName(script: string): string | undefined {
  let folder = dirname(script.replace(/([\\/]node_modules)[\\/].*/, '$1'));
  for (let last = ''; folder !== last; last = folder, folder = dirname(folder)) {
    try {
      const { name } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8').replace(/^\uFEFF/, '')) as {
        name?: unknown;
      };
      if (typeof name === 'string' && name) return name;
    } catch {
      // There is none here, or it is not JSON.
    }
  }
  return undefined;
}
