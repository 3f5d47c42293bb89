import { findProgram, startOnFreePort } from './daemon.js';

/** Serves the files in `site`, without TLS. */
export const startNghttpd = (site: string, host: string, ...flags: string[]) =>
  startOnFreePort((port) => ({
    program: findProgram('nghttpd', 'nghttp2-server'),
    prepare: () => ['--no-tls', '-v', '-a', host, '-d', site, ...flags, String(port)],
    ready: (daemon) => daemon.log().includes(`listen ${host}:${port}`),
  }));
