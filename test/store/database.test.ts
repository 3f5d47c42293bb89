import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startRecorder } from '../../src/start-recorder.js';
import { bundledMigrations, openForWriting } from '../../src/store/database.js';
import { openStore } from '../../src/store/index.js';
import { openSqlite, startRecording, tempDb, tempDir } from '../support/recording.js';
import { visit } from '../support/traces.js';

const snapshot = (file) =>
  readdirSync(dirname(file)).map((name) => [name, readFileSync(join(dirname(file), name), 'hex')]);

describe.each([
  [
    'a text file',
    (file) => writeFileSync(file, 'my notes\n'),
    /not a conntrace recording: it is not a SQLite database/,
  ],
  [
    "another program's database",
    (file) => {
      const db = openSqlite(file);
      db.exec('PRAGMA journal_mode = WAL; CREATE TABLE connections (x)');
      db.close();
    },
    /not a conntrace recording: it is another program's/,
  ],
  [
    'a newer recording',
    (file) => openForWriting(file, [...bundledMigrations(), 'CREATE TABLE future (x)']).close(),
    /written by a newer conntrace/,
  ],
])('%s', (_name, make, reason) => {
  test('is refused by name, by recorders and queries alike, and left untouched', async () => {
    const db = tempDb();
    make(db);
    const before = snapshot(db);
    for (const message of [reason, db]) {
      expect(() => openStore(db)).toThrow(message);
      await expect(startRecorder({ db })).rejects.toThrow(message);
    }
    expect(snapshot(db)).toEqual(before);
  });
});

test('a query on a missing file says how to record one, and creates nothing', () => {
  const folder = tempDir();
  expect(() => openStore(join(folder, 'sub', 'none.db'))).toThrow(/no recording at .*none\.db.*conntrace run/);
  expect(readdirSync(folder)).toEqual([]);
});

test('a recorder takes an empty file, and makes missing folders', async () => {
  const empty = tempDb();
  writeFileSync(empty, '');
  for (const db of [empty, join(tempDir(), 'a', 'b', 'new.db')]) {
    const { recorder, stop, list } = await startRecording({ db });
    visit(recorder);
    await stop();
    expect(list()).toHaveLength(1);
    expect(readdirSync(dirname(db))).toHaveLength(1);
  }
});

test('a folder in place of the file is an error that names it', async () => {
  const db = tempDir();
  await expect(startRecorder({ db })).rejects.toThrow(db);
});

test('a later migration runs once on an older file, and one that fails changes nothing', async () => {
  const { recorder, stop, db, list } = await startRecording();
  visit(recorder);
  await stop();

  expect(() => openForWriting(db, [...bundledMigrations(), 'DELETE FROM connections; nonsense'])).toThrow(/syntax/);
  expect(list()).toHaveLength(1);

  const later = [...bundledMigrations(), 'ALTER TABLE connections ADD COLUMN added INTEGER DEFAULT 7'];
  openForWriting(db, later).close();
  const migrated = openForWriting(db, later);
  expect(migrated.prepare('SELECT added FROM connections').pluck().all()).toEqual([7]);
  migrated.close();
});

test.runIf(process.platform === 'linux')('a folder that cannot be made is an error, also under /proc', () => {
  expect(() => openForWriting('/proc/x/y.db')).toThrow(/^Cannot write \/proc\/x\/y\.db: .*mkdir '\/proc\/x'/);
});
