import { useEffect, useState } from 'preact/hooks';
import { messageOf } from '../../../src/model/errors.js';

export interface Live<T> {
  /** The last good answer. It stays while a later attempt fails. */
  data?: T;
  error?: string;
}

/** How long to rest after an answer, in milliseconds. */
type Pace<T> = (data: T) => number;

const RETRY_MS = 2000;
/** An answer that takes longer than this is asked for less often, so that a page left open does not pile on. */
const QUICK_MS = 300;
const REST_PER_DELAY = 4;
export const UNREACHABLE = 'The dashboard’s server does not answer.';

export async function getJson<T>(url: string, signal: AbortSignal): Promise<T> {
  const response = await fetch(url, { signal }).catch(() => {
    throw new Error(UNREACHABLE);
  });
  if (response.ok) return response.json() as Promise<T>;
  const body = (await response.json().catch(() => ({}))) as { error?: string };
  throw new Error(body.error ?? `The server answered ${response.status}.`);
}

const visible = (signal: AbortSignal): Promise<unknown> | undefined =>
  document.hidden
    ? new Promise((resolve) => document.addEventListener('visibilitychange', resolve, { once: true, signal }))
    : undefined;

/** Calls `load` again and again while `key` stays the same and the tab is in view. A pace of 0 is not slowed. */
export function usePolling<T>(
  key: string,
  load: (signal: AbortSignal, previous: T | undefined) => Promise<T>,
  pace: Pace<T>,
): Live<T> {
  const [state, setState] = useState<Live<T> & { key?: string }>({});

  useEffect(() => {
    const controller = new AbortController();
    const { signal } = controller;
    let data: T | undefined;

    async function poll(): Promise<void> {
      const started = performance.now();
      let error: string | undefined;
      try {
        data = await load(signal, data);
      } catch (thrown) {
        error = messageOf(thrown);
      }
      if (signal.aborted) return;
      setState({ key, data, error });
      const restMs = error === undefined ? pace(data!) : RETRY_MS;

      const delayMs = performance.now() - started - QUICK_MS;
      await new Promise((resolve) => setTimeout(resolve, restMs && Math.max(restMs, delayMs * REST_PER_DELAY)));
      await visible(signal);
      if (!signal.aborted) void poll();
    }

    void poll();
    return () => controller.abort();
  }, [key]);

  return state.key === key ? state : {};
}

export const useLive = <T>(url: string, everyMs: number): Live<T> =>
  usePolling(
    url,
    (signal) => getJson<T>(url, signal),
    () => everyMs,
  );
