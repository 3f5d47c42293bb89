const LARGE = Buffer.alloc(64 * 1024, 'x');

export const answer = (request, response) => response.end(request.url === '/large' ? LARGE : 'ok');

export function serve(server) {
  server.listen(Number(process.env.PORT), '127.0.0.1');
  // Through `exit`, so that a recorder stores its last records.
  process.on('SIGTERM', () => process.exit());
}
