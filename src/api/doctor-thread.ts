import type { Worker } from 'node:worker_threads';
import type { Findings } from '../model/api.js';
import { ConntraceError, messageOf } from '../model/errors.js';
import type { Question } from './findings.js';
import { spawn } from './spawn.js';

export type Answer = { findings: Findings } | { error: string };

/** The doctor's thread. It starts at the first question, and again after it has died. */
export class DoctorThread {
  #worker: Worker | undefined;
  /** It answers in the order that it was asked. */
  readonly #asked: ((answer: Answer) => void)[] = [];

  constructor(private readonly db: string) {}

  async examine(question: Question): Promise<Findings> {
    (this.#worker ??= this.#start()).postMessage({ ...question });
    const answer = await new Promise<Answer>((resolve) => this.#asked.push(resolve));
    if ('error' in answer) throw new ConntraceError(answer.error);
    return answer.findings;
  }

  async close(): Promise<void> {
    await this.#worker?.terminate();
  }

  #start(): Worker {
    const worker = spawn('doctor-worker', this.db);
    let reason = 'it exited';
    worker.on('message', (answer: Answer) => this.#asked.shift()?.(answer));
    worker.on('error', (error) => (reason = messageOf(error)));
    worker.on('exit', () => {
      this.#worker = undefined;
      for (const resolve of this.#asked.splice(0)) resolve({ error: `The doctor has stopped: ${reason}.` });
    });
    return worker;
  }
}
