// A real recorder on a real file, and queries that wait for what a test expects to appear in it.
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { vi } from 'vitest';
import type { Filter } from '../../src/model/filter.js';
import type { WaitingState } from '../../src/model/terms.js';
import type { Connection } from '../../src/model/views.js';
import { resolveOptions, type RecorderOptions } from '../../src/recorder/options.js';
import type { Tuning } from '../../src/recorder/recorder.js';
import { startRecorderWith } from '../../src/start-recorder.js';
import { openStore, type Store } from '../../src/store/index.js';
import { Database } from '../../src/store/sqlite/index.js';

/** A client's port, a connection's id, or a test. */
export type Match = number | string | ((connection: Connection) => boolean);

export const PATIENCE = { timeout: 30_000, interval: 25 };

/** A new folder, which goes when the test run ends. */
export const tempDir = () => mkdtempSync(join(process.env.TEST_SCRATCH ?? tmpdir(), 'conntrace-'));

export const tempDb = () => join(tempDir(), 'conntrace.db');

/** A plain connection, by the store's own library: a second copy of SQLite in this process would drop its locks. */
export const openSqlite = (file: string, mode: 'create' | 'write' | 'read' = 'create') =>
  new Database(file, { mode, timeoutMs: 5000 });

const matches = (match: Match | undefined, connection: Connection) =>
  typeof match === 'function'
    ? match(connection)
    : match === undefined || [connection.client.port, connection.id].includes(match);

/** Queries on a file that any process may be writing, or may be about to create. */
export function readDb(db: string) {
  function query<T>(ask: (store: Store) => T): T {
    const store = openStore(db);
    try {
      return ask(store);
    } finally {
      store.close();
    }
  }
  function onFile<T>(use: (file: Database) => T): T {
    const file = openSqlite(db, 'write');
    try {
      return use(file);
    } finally {
      file.close();
    }
  }
  const list = (filter: Filter = {}) => query((store) => store.list(filter, { limit: 100_000 }));
  const show = (id: string) => query((store) => store.timeline(id))!;

  // Tests that run at once all poll one file, on the thread of their servers. One reading serves all that wait for it.
  let shared: { at: number; all: Connection[] } | undefined;
  function listedAfter(time: number) {
    if (!shared || shared.at <= time) shared = { at: performance.now(), all: list() };
    return shared.all;
  }

  function find(wanted: string, match: Match | undefined, test: (connection: Connection) => boolean) {
    let lookedAt = performance.now();
    return vi.waitFor(() => {
      const listed = typeof match === 'number' ? list({ port: match }) : listedAfter(lookedAt);
      lookedAt = performance.now();
      const candidates = listed.filter((each) => matches(match, each));
      const found = candidates.find(test);
      const timeline = found && show(found.id);
      if (timeline && test(timeline)) return timeline;
      const seen = candidates.slice(0, 10).map(({ id, close, waiting }) => `${id} ${close?.cause ?? waiting?.state}`);
      throw new Error(`No matching connection is ${wanted}. There are: ${seen.join(', ') || 'none'}`);
    }, PATIENCE);
  }

  return {
    db,
    query,
    /** SQL on the file itself. */
    rows: (text: string) =>
      onFile((file) =>
        file
          .prepare<object>(text)
          .all()
          .map((row) => ({ ...row })),
      ),
    run: (text: string) => onFile((file) => file.exec(text)),
    list,
    show,
    /** The newest match, once it has closed. */
    closed: (match?: Match) => find('closed', match, ({ close }) => close !== null),
    /** The newest match, once it is in `state`. */
    waiting: (state: WaitingState, match?: Match) => find(state, match, ({ waiting }) => waiting?.state === state),
  };
}

export async function startRecording(options: RecorderOptions = {}, tuning?: Tuning) {
  const db = options.db ?? tempDb();
  const recorder = await startRecorderWith(
    resolveOptions({ service: 'test', stallAfter: -1, ...options, db }, {}),
    tuning,
  );
  return {
    ...readDb(db),
    recorder,
    /** Closes the recorder. The file can still be read. */
    stop: () => recorder.close(),
  };
}

export type Recording = Awaited<ReturnType<typeof startRecording>>;
