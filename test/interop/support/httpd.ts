import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { findProgram, startOnFreePort, type Listening } from './daemon.js';

const MODULES = ['mpm_event', 'authz_core', 'env', 'proxy', 'proxy_ajp', 'proxy_http'];

/**
 * Apache httpd with one worker process, so that it has one pool of connections to each back end.
 * `directives` are such as `ProxyPass / ajp://127.0.0.1:8009/ secret=s`; `modules` adds such as `ssl`.
 */
export async function startHttpd(directives: string, modules: string[] = []): Promise<Listening> {
  const program = findProgram('apache2', 'apache2-bin');
  const loads = [...MODULES, ...modules].map(
    (name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`,
  );
  return startOnFreePort((port) => ({
    program,
    prepare(folder) {
      const config = `
        ${loads.join('\n')}
        ServerName localhost
        Listen 127.0.0.1:${port}
        DefaultRuntimeDir ${folder}
        DocumentRoot ${folder}
        PidFile httpd.pid
        ErrorLog error.log
        ${process.getuid?.() === 0 ? 'User nobody\nGroup nogroup' : ''}
        StartServers 1
        ServerLimit 1
        ThreadsPerChild 32
        MaxRequestWorkers 32
        ${directives}
      `;
      writeFileSync(path.join(folder, 'httpd.conf'), config);
      // With FOREGROUND it would signal our whole process group when it stops.
      return ['-d', folder, '-f', 'httpd.conf', '-D', 'NO_DETACH'];
    },
    ready: (daemon) => daemon.log().includes('resuming normal operations'),
  }));
}
