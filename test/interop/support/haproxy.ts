import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { findProgram, startOnFreePort, type Listening } from './daemon.js';

/** HAProxy in HTTP mode. `directives` go into its one listen section: `server app 127.0.0.1:8080 check inter 200`. */
export async function startHaproxy(directives: string): Promise<Listening> {
  const program = findProgram('haproxy', 'haproxy');
  return startOnFreePort((port) => ({
    program,
    prepare(folder) {
      const config = `
        global
          nbthread 1
          maxconn 256
          noreuseport
        defaults
          mode http
          timeout connect 30s
          timeout client 30s
          timeout server 30s
        listen front
          bind 127.0.0.1:${port}
          ${directives}
      `;
      writeFileSync(path.join(folder, 'haproxy.cfg'), `${config.trim()}\n`);
      return ['-W', '-db', '-f', 'haproxy.cfg'];
    },
    ready: (daemon) => daemon.log().includes('Loading success'),
  }));
}
