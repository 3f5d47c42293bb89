// Node's own SQLite, for a Node version that the installed binding was not built for.
import { pathToFileURL } from 'node:url';
import type { Driver, Query, RowShape } from './driver.js';

/** The first Node whose SQLite has rows as arrays, `isTransaction` and `timeout`. */
export const NODE_SQLITE_SINCE = '22.16';

// The types of Node 20, which the project builds with, do not have this module.
interface NodeStatement extends Query<Record<string, unknown>> {
  setReturnArrays(on: boolean): void;
  setAllowUnknownNamedParameters(on: boolean): void;
}

interface NodeDatabase {
  readonly isOpen: boolean;
  readonly isTransaction: boolean;
  prepare(text: string): NodeStatement;
  exec(text: string): void;
  deserialize?(image: Uint8Array): void;
  close(): void;
}

interface NodeSqlite {
  DatabaseSync: new (file: string, options: { readOnly: boolean; timeout: number }) => NodeDatabase;
  StatementSync: { prototype: Partial<NodeStatement> };
}

/** SQLite's primary result codes, from 0. */
const RESULTS = `OK ERROR INTERNAL PERM ABORT BUSY LOCKED NOMEM READONLY INTERRUPT IOERR CORRUPT NOTFOUND FULL CANTOPEN
  PROTOCOL EMPTY SCHEMA TOOBIG CONSTRAINT MISMATCH MISUSE NOLFS AUTH FORMAT RANGE NOTADB`.split(/\s+/);

/** Undefined where this Node has none that will do. */
export function loadNodeSqlite(): Driver | undefined {
  const sqlite = withoutWarnings(() => process.getBuiltinModule('node:sqlite') as NodeSqlite | undefined);
  if (!sqlite?.StatementSync.prototype.setReturnArrays) return undefined;
  return (source, { mode, timeoutMs }) => {
    const open = (name: string): NodeDatabase =>
      new sqlite.DatabaseSync(name, { readOnly: mode === 'read', timeout: timeoutMs });
    const db = coded(() => {
      if (typeof source !== 'string') return filled(open(':memory:'), source);
      // A URI is the only way to say that a missing file is not to be made.
      return open(mode === 'write' ? `${pathToFileURL(source).href}?mode=rw` : source);
    });
    return {
      get inTransaction() {
        return db.isTransaction;
      },
      prepare: (text, shape) => coded(() => toQuery(db.prepare(text), shape)),
      exec: (text) => coded(() => db.exec(text)),
      close() {
        if (db.isOpen) db.close();
      },
    };
  };
}

function filled(db: NodeDatabase, image: Buffer): NodeDatabase {
  if (!db.deserialize) throw new Error(`the SQLite of Node ${process.versions.node} cannot load a file there`);
  db.deserialize(image);
  return db;
}

/** Some versions call the module experimental, which is not for the traced program to hear. */
function withoutWarnings<T>(load: () => T): T {
  const original = Object.getOwnPropertyDescriptor(process, 'emitWarning')!;
  process.emitWarning = () => {};
  try {
    return load();
  } finally {
    Object.defineProperty(process, 'emitWarning', original);
  }
}

function toQuery(statement: NodeStatement, shape: RowShape): Query {
  statement.setAllowUnknownNamedParameters(true);
  statement.setReturnArrays(shape !== 'object');
  const shaped = (row: Record<string, unknown>): unknown => (shape === 'value' ? row[0] : row);
  return {
    get(...parameters) {
      const row = coded(() => statement.get(...bindable(parameters)));
      return row && shaped(row);
    },
    all: (...parameters) => coded(() => statement.all(...bindable(parameters))).map(shaped),
    run: (...parameters) => coded(() => statement.run(...bindable(parameters))),
  };
}

/** Node wants the named parameters first, and refuses undefined. */
function bindable(parameters: unknown[]): unknown[] {
  const values: unknown[] = [];
  for (const value of parameters) {
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) values.push(value ?? null);
    else values.unshift(Object.fromEntries(Object.entries(value).map(([name, each]) => [name, each ?? null])));
  }
  return values;
}

/** Node gives every error of SQLite's one code, and SQLite's number beside it. */
function coded<T>(call: () => T): T {
  try {
    return call();
  } catch (error) {
    const failure = error as { code?: string; errcode?: number };
    if (failure.errcode !== undefined) failure.code = `SQLITE_${RESULTS[failure.errcode & 0xff] ?? 'ERROR'}`;
    throw error;
  }
}
