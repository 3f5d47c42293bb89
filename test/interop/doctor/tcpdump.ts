// Captures the stories that are played on a loopback address of their own, and imports the file.
import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { vi } from 'vitest';
import { Importer } from '../../../src/observe/capture/importer.js';
import type { Theatre } from '../../doctor/support/perform.js';
import { PATIENCE } from '../../support/recording.js';
import { findProgram, startDaemon } from '../support/daemon.js';

const host = `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`;
const END = 'the end of the stories';
const FLAGS = ['-i', 'lo', '-n', '-U', '--immediate-mode', '-B', '131072', '-Z', 'root', '-w', 'stories.pcap'];

export const TCPDUMP: Theatre = {
  captureHost: host,
  async begin({ recorder }) {
    const tcpdump = await startDaemon({
      program: findProgram('tcpdump', 'tcpdump'),
      prepare: () => [...FLAGS, 'host', host],
      ready: (daemon) => daemon.log().includes('listening on'),
    });
    return async () => {
      // A capture ends at its last packet, so one is sent to mark the end.
      const socket = createSocket('udp4');
      await once(socket.bind(0, host), 'listening');
      socket.send(END, socket.address().port, host);
      const read = () => readFileSync(join(tcpdump.folder, 'stories.pcap'));
      const capture = await vi.waitUntil(() => {
        const bytes = read();
        return bytes.lastIndexOf(END) >= 0 && bytes;
      }, PATIENCE);
      socket.close();
      await tcpdump.stop();

      const importer = new Importer(recorder, 'stories.pcap');
      importer.push(capture);
      importer.close();
    };
  },
};
