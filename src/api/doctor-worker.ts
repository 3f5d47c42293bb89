// The thread behind DoctorThread: one answer for each question.
import { parentPort, workerData } from 'node:worker_threads';
import { diagnose } from '../doctor/diagnose.js';
import type { Findings } from '../model/api.js';
import { messageOf } from '../model/errors.js';
import { formatTime } from '../model/format.js';
import { parseFilter } from '../model/parse-filter.js';
import type { Answer } from './doctor-thread.js';
import type { Question } from './findings.js';
import { Recording } from './recording.js';

const recording = new Recording(workerData as string);

function examine(question: Question): Findings {
  const at = formatTime(Date.now());
  const { since, until } = parseFilter(question, (name) => name);
  const store = recording.current();
  if (!store)
    return { findings: [], unexplained: [], checked: { connections: 0, requests: 0, rules: [], skipped: 0 }, at };
  return { ...diagnose(store, { since, until }), at };
}

parentPort!.on('message', (question: Question) => {
  let answer: Answer;
  try {
    answer = { findings: examine(question) };
  } catch (error) {
    answer = { error: messageOf(error) };
  }
  parentPort!.postMessage(answer);
});
