import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

/** A pipe's chunks are 64 KB at most. A writer that gets this many ahead has to wait. */
const MAX_CHUNKS = 1024;

/** Gives each chunk `ms` after it came. It reads on meanwhile, so that the delays do not add up. */
export async function* delayed(chunks: AsyncIterable<Buffer>, ms: number): AsyncGenerator<Buffer> {
  const line = new PassThrough({ objectMode: true, highWaterMark: MAX_CHUNKS / 2 });
  let failure: { error: unknown } | undefined;
  void (async () => {
    try {
      for await (const chunk of chunks) {
        if (line.destroyed) return;
        if (!line.write({ chunk, dueAt: performance.now() + ms })) await new Promise((go) => line.once('drain', go));
      }
    } catch (error) {
      // Thrown only after the chunks that came before the error have been passed on.
      failure = { error };
    }
    line.end();
  })();
  for await (const { chunk, dueAt } of line as AsyncIterable<{ chunk: Buffer; dueAt: number }>) {
    const early = dueAt - performance.now();
    if (early > 0) await sleep(early);
    yield chunk;
  }
  if (failure) throw failure.error;
}
