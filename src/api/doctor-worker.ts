// The thread behind DoctorThread: one answer for each question.
import '../runtime/thread-output.js';
import { parentPort, workerData } from 'node:worker_threads';
import { diagnose, type Report } from '../doctor/index.js';
import type { Findings } from '../model/api.js';
import { messageOf } from '../model/errors.js';
import { formatTime } from '../model/format.js';
import { parseFilter } from '../model/parse-filter.js';
import type { Answer } from './doctor-thread.js';
import type { Question } from './findings.js';
import { Recording } from '../store/index.js';

const recording = new Recording(workerData as string);

const NOTHING_CHECKED: Report = {
  findings: [],
  unexplained: [],
  requests: { failed: 0, errorStatuses: [], grpcStatuses: [], cancelled: 0 },
  checked: { connections: 0, requests: 0, rules: [], sampled: [], skipped: 0, partial: [] },
};

function examine(question: Question): Findings {
  const at = formatTime(Date.now());
  const store = recording.current();
  return {
    ...(store
      ? diagnose(
          store,
          parseFilter(question, (name) => name),
        )
      : NOTHING_CHECKED),
    at,
  };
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
