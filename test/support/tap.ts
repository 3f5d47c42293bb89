import { Tap } from '../../src/observe/tap/index.js';
import { listenOnLoopback } from './raw-client.js';
import { startRecording } from './recording.js';

/** One recording, and any number of taps that write to it. */
export async function startTapping() {
  const recording = await startRecording();
  const taps: Tap[] = [];
  return {
    ...recording,
    /** Puts a tap before a loopback port, and resolves with the tap's own. */
    tap(port: number) {
      const tap = new Tap({ host: '127.0.0.1', port }, recording.recorder);
      taps.push(tap);
      return listenOnLoopback(tap.server);
    },
    async stop() {
      await Promise.all(taps.map((tap) => tap.close()));
      await recording.stop();
    },
  };
}

export type Tapping = Awaited<ReturnType<typeof startTapping>>;

/** Matches the connections to one upstream. */
export const to = (port: number) => (connection: { server: { port: number | null } }) =>
  connection.server.port === port;
