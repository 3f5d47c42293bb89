// The recorder's worker thread: drains the ring into the store and the OpenTelemetry SDK.
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';
import type { Sink } from '../../model/sink.js';
import { warn } from '../../runtime/warn.js';
import { announce } from './announce.js';
import { Changes } from './changes.js';
import { EXPORT_STOP_MS, Slot, Stop, type FromWorker, type ToWorker, type WorkerData } from '../control.js';
import { DropLog } from './drops.js';
import { PathFilter } from './redact.js';
import { RingReader } from '../ring.js';
import { Storing } from './storing.js';
import { Assembler } from './assembler.js';

/** Under load, a larger batch rewrites fewer pages for each row. A ring that is filling ends the wait early. */
const TICK_MS = { quiet: 100, busy: 400 };
const BUSY_RECORDS = 200;
/** Between the share of the ring at which the worker is woken and the share at which records are dropped. */
const PRESSED_SHARE = 1 / 3;

type Telemetry = Sink & { flush(): Promise<void>; shutdown(): Promise<void> };

const data = workerData as WorkerData;
const { slots, settings } = data;

function send(message: FromWorker): void {
  parentPort!.postMessage(message);
}

const ring = new RingReader(data.ring);
const changes = new Changes();
const drops = new DropLog(data.counts);
const assembler = new Assembler({
  ring,
  tag: data.tag,
  service: settings.service,
  paths: new PathFilter(settings),
  changes,
  vitals: data.vitals,
  stallMs: settings.stallAfter,
});
let waitMs = 0;

/** Drains the ring into the store. Returns how long to wait for the next tick. */
function tick(storing: Storing): number {
  assembler.stalls.look(waitMs);
  const records = storing.stalled ? 0 : assembler.drain();
  assembler.stalls.checkPulse();
  Atomics.add(slots, Slot.drained, 1);
  Atomics.notify(slots, Slot.drained);
  drops.checkRing();
  storing.tick();
  return (waitMs = records > BUSY_RECORDS && !storing.behind ? TICK_MS.busy : TICK_MS.quiet);
}

const withinStopTime = (work: Promise<void> | undefined): Promise<void> | undefined =>
  work && Promise.race([work.catch(() => {}), sleep(EXPORT_STOP_MS)]);

async function stop(storing: Storing, telemetry: Telemetry | undefined): Promise<void> {
  assembler.stalls.look(waitMs);
  assembler.drain();
  assembler.stalls.checkPulse();
  if (Atomics.load(slots, Slot.stop) === Stop.exiting) assembler.processExiting(Date.now());
  drops.checkRing();
  // The store goes first, so that a collector cannot delay it. The last write adds the count of unsent spans.
  storing.tick();
  assembler.stop(Date.now());
  await withinStopTime(telemetry?.shutdown());
  storing.close();
  Atomics.store(slots, Slot.stopped, 1);
  Atomics.notify(slots, Slot.stopped);
  send({ stopped: true });
}

async function run(storing: Storing, telemetry: Telemetry | undefined): Promise<void> {
  parentPort!.on('message', ({ flush }: ToWorker) => {
    if (Atomics.load(slots, Slot.stop) !== Stop.no) return;
    tick(storing);
    void Promise.resolve(withinStopTime(telemetry?.flush())).then(() => send({ flushed: flush }));
  });
  for (;;) {
    const wakes = Atomics.load(slots, Slot.wake);
    if (Atomics.load(slots, Slot.stop) !== Stop.no) return stop(storing, telemetry);
    const { async, value } = Atomics.waitAsync(slots, Slot.wake, wakes, tick(storing));
    // Even when there is more at once, the exporters need their turn of the event loop.
    await (async ? value : sleep(0));
  }
}

async function start(): Promise<[Storing, Telemetry | undefined]> {
  if (data.death) drops.note(data.death);
  if (data.sqliteAt) await (await import('../../store/sqlite/borrowed.js')).borrowSqlite(data.sqliteAt);
  const storing = new Storing(data, changes, drops, () => assembler.live());
  if (!data.telemetry) return [storing, undefined];
  const { startTelemetry } = await import('../../otel/telemetry.js');
  const telemetry = await startTelemetry(settings, {
    openConnections: () => assembler.openConnections(),
    waiters: () => assembler.waiters(),
    ownersOf: (connection) => assembler.owners.of(connection),
    // A producer that waits for room keeps the ring full, and loses nothing by that.
    isPressed: () => !data.lossless && ring.unreadShare > PRESSED_SHARE,
    drops: () => drops.totals,
    dropped: (kind, count, reason) => drops.add(kind, count, reason),
    warn,
  });
  assembler.sink = telemetry;
  return [storing, telemetry];
}

export async function work(): Promise<void> {
  const [storing, telemetry] = await start();
  storing.tick();
  announce({ ready: true });
  await run(storing, telemetry);
}
