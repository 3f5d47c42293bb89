// What the shop's three services share. They are ordinary Node programs, which `conntrace demo` runs and records.
import { createServer } from 'node:http';

/** Listens on PORT, and prints the port. It drains on a signal, or when whoever started it has gone. */
export function serve(options, handle, onStop = () => {}) {
  const server = createServer(options, handle);
  server.listen(Number(process.env.PORT ?? 0), '127.0.0.1', () => console.log(server.address().port));
  const stop = () => {
    process.stdin.destroy();
    server.close(onStop);
  };
  process.on('SIGTERM', stop).on('SIGINT', stop).stdin.on('end', stop).resume();
}
