// What runs inside the process, from when the command is on the line until it has gone.
import type { Socket } from 'node:net';
import { messageOf } from '../../../model/errors.js';
import { openRecorder } from '../../../recorder/recorder.js';
import { VERSION } from '../../../runtime/installation.js';
import { attach } from '../patches/attach.js';
import { keepChanges } from '../patches/undo.js';
import { refreshNow } from '../revisit.js';
import { adoptAll } from './adopt/index.js';
import { markTraced, tracedInto } from './mark.js';
import { Line, type FromProcess, type ToProcess } from './messages.js';

type Command = Line<FromProcess, ToProcess>;

export function serve(socket: Socket): void {
  const command: Command = new Line(socket);
  void stay(command)
    .catch((error: unknown) => command.refuse(messageOf(error)))
    .finally(() => socket.destroySoon());
}

async function stay(command: Command): Promise<void> {
  const start = await command.hear('start');
  if (!start) return;
  const file = tracedInto();
  if (file) throw new Error(`It is already traced, into ${file}.`);
  if (start.version !== VERSION) {
    throw new Error(`It has conntrace ${VERSION} loaded from an earlier attach, and Node cannot unload a module.`);
  }
  const unmark = markTraced(start.settings.db);
  try {
    await record(command, start);
  } finally {
    unmark();
  }
}

async function record(command: Command, { settings, sqliteAt }: ToProcess['start']): Promise<void> {
  const recorder = await openRecorder(settings, { sqliteAt });
  const undo = keepChanges();
  try {
    command.say('started', { service: recorder.settings.service! });
    const glimpses = await command.hear('adopt');
    if (!glimpses) return;
    command.say('adopted', await adoptAll(attach(recorder), glimpses, () => recorder.flush()));
    await command.ended;
    refreshNow();
  } finally {
    undo();
    await recorder.close();
  }
  command.say('detached', { drops: recorder.drops });
}
