import type { Exit } from '../model/exit.js';
import type { Drops } from '../model/sink.js';
import { applicationSide } from '../otel/application.js';
import { Propagation } from '../otel/propagation.js';
import { exportsSpans } from '../otel/wanted.js';
import { setTimeout } from '../runtime/clock.js';
import { Channel } from './trace/channel.js';
import { newTag, prepareLaunch, type Launch, type Tuning } from './launch.js';
import type { RecorderSettings } from './options.js';
import { RecordType } from './protocol.js';
import { exitNow, watchExit } from './trace/exit-watch.js';
import { Pulse } from './trace/pulse.js';
import { Tracer } from './trace/tracer.js';
import { WorkerLink } from './trace/worker-link.js';

export type { Tuning };

/** Takes events off the hot path, and has a worker thread store and export them. It keeps no process alive. */
export class Recorder extends Tracer {
  /** The dashboard's address, if this recorder serves one. */
  dashboardUrl: string | undefined;
  /** @internal */
  readonly link: WorkerLink;

  readonly #channel: Channel;
  readonly #companions: { close(): Promise<void> }[] = [];
  #closing: Promise<void> | undefined;

  /** @internal Use `startRecorder`. */
  constructor(
    channel: Channel,
    link: WorkerLink,
    readonly settings: Readonly<RecorderSettings>,
  ) {
    super(channel, settings.propagate);
    this.#channel = channel;
    this.link = link;
    link.onRestart = () => channel.rollCall();
    if (!channel.recording) return;
    if (settings.stallAfter > 0) (channel.pulse = new Pulse(channel, link.vitals)).start(settings.stallAfter);
    hearOfExit(this.#exit);
  }

  /** What has been dropped so far. */
  get drops(): Drops {
    return this.link.drops;
  }

  /** Resolves once all that has happened so far has been offered to the store and the collector. */
  flush(): Promise<void> {
    this.#channel.resync();
    return this.#closing ?? this.link.flush();
  }

  /** Flushes and stops. Safe to call twice. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** @internal */
  closeWith(companion: { close(): Promise<void> }): void {
    this.#companions.push(companion);
  }

  async #close(): Promise<void> {
    // Sockets destroyed just before this call report their close in the event loop's last phase.
    await new Promise((done) => setTimeout(done, 0));
    if (!this.#channel.resync()) await this.link.flush();
    this.#channel.stop();
    await Promise.all([this.link.stop(), ...this.#companions.map((companion) => companion.close())]);
    hearNoMore(this.#exit);
  }

  readonly #exit = (exit: Exit, isOver: boolean): void => {
    this.#channel.tell(RecordType.exit, exit);
    if (!isOver) return this.link.wake();
    for (const tell of this.beforeExit) tell();
    this.#channel.stop();
    this.link.stopNow();
  };
}

type Hearer = (exit: Exit, isOver: boolean) => void;

const running = new Set<Hearer>();
let stopWatching: (() => void) | undefined;

function onExit(code: number): void {
  const exit = exitNow(code);
  running.forEach((each) => each(exit, true));
}

/** One listener for all recorders, so that many of them raise no leak warning. */
function hearOfExit(hearer: Hearer): void {
  running.add(hearer);
  if (stopWatching) return;
  stopWatching = watchExit((exit) => running.forEach((each) => each(exit, false)));
  process.on('exit', onExit);
}

function hearNoMore(hearer: Hearer): void {
  if (!running.delete(hearer) || running.size > 0) return;
  stopWatching?.();
  stopWatching = undefined;
  process.off('exit', onExit);
}

/** Rejects with a ConntraceError if the store cannot be opened. */
export async function openRecorder(settings: RecorderSettings, tuning: Tuning = {}): Promise<Recorder> {
  const launch = prepareLaunch(settings, tuning);
  const finish = prepareRecorder(launch);
  await launch.link.start();
  return finish();
}

/** Does all that can fail. Call what it returns once the worker has started. */
export function prepareRecorder({ link, settings, tag }: Launch): () => Recorder {
  const { env } = process;
  const spans = exportsSpans(settings.otlp, env) ? { ...applicationSide(env), nest: settings.nestSpans } : undefined;
  const channel = new Channel(tag, link, spans, new Propagation(env));
  return () => new Recorder(channel, link, settings);
}

/** A recorder that takes every call, and records nothing. */
export function idleRecorder(settings: RecorderSettings): Recorder {
  const tag = newTag();
  const setup = { settings: { ...settings, service: '' }, tag, command: '', telemetry: false, lossless: false };
  return new Recorder(new Channel(tag), new WorkerLink({ ...setup, ringBytes: 0 }), settings);
}
