const FORWARDING = new Set(['via', 'forwarded', 'x-forwarded-for', 'x-real-ip']);

/**
 * Whether a request came straight from a browser. A proxy passes the User-Agent on, but adds a header that says so, or
 * drops the browser's "Connection: keep-alive".
 */
export function isFromBrowser(rawHeaders: readonly (string | Buffer)[]): boolean {
  let [named, keepsAlive] = [false, false];
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = String(rawHeaders[at]).toLowerCase();
    if (FORWARDING.has(name)) return false;
    if (name === 'user-agent') named = String(rawHeaders[at + 1]).startsWith('Mozilla/');
    else if (name === 'connection') keepsAlive = String(rawHeaders[at + 1]).toLowerCase() === 'keep-alive';
  }
  return named && keepsAlive;
}
