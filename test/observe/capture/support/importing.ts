import { afterAll, beforeAll } from 'vitest';
import type { Timeline } from '../../../../src/model/views.js';
import type { FlowLimits } from '../../../../src/observe/capture/flow-table.js';
import { Importer } from '../../../../src/observe/capture/importer.js';
import { startRecording, type Recording } from '../../../support/recording.js';
import { Conversation } from './conversation.js';
import { pcapOf } from './files.js';
import type { Packet } from './packets.js';

/** One recording for a test file. Each test has a server port of its own, by which it finds its connections. */
export function sharedRecording() {
  let recording: Recording;
  let lastPort = 1000;
  beforeAll(async () => void (recording = await startRecording({}, { lossless: true })));
  afterAll(() => recording.stop());

  return function scene(limits?: FlowLimits) {
    const serverPort = ++lastPort;
    const importer = () => new Importer(recording.recorder, 'test.pcap', limits);

    /** Oldest first. */
    async function stored() {
      await recording.recorder.flush();
      return recording
        .list({ port: serverPort })
        .reverse()
        .map(({ id }) => recording.show(id));
    }

    async function imported(capture: Buffer | Packet[] | Conversation) {
      const each = importer();
      each.push(Buffer.isBuffer(capture) ? capture : pcapOf(Array.isArray(capture) ? capture : capture.packets));
      each.endOfInput();
      each.close();
      return stored();
    }

    return {
      talk: (options = {}) => new Conversation({ serverPort, ...options }),
      importer,
      stored,
      imported,
      stories: async (capture: Buffer | Packet[] | Conversation) => (await imported(capture)).map(storyOf),
    };
  };
}

/** "GET /a 200, GET /b 404; client_closed by client fin", or after the semicolon "open idle_keep_alive". */
export function storyOf({ exchanges, close, waiting, events }: Timeline) {
  const requests = exchanges.map(({ method, path, status }) => `${method ?? '?'} ${path ?? '?'} ${status ?? '?'}`);
  const end = close ? `${close.cause} by ${close.by} ${close.how}` : `open ${waiting?.state}`;
  return [requests.join(', '), events.some(({ type }) => type === 'gap') && 'gap', end].filter(Boolean).join('; ');
}
