// Between Nodes of different versions, this is also run for real by test/observe/node/attach.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { installed } from '../../../src/runtime/installation.js';
import { NOWHERE } from '../../../src/sockets/endpoints.js';
import { startRecording, tempDb, tempDir } from '../../support/recording.js';

async function lend() {
  const sqliteAt = join(tempDir(), 'sqlite');
  const lender = fork(installed('dist/store/sqlite/lender.js'), [sqliteAt], { execArgv: [] });
  expect(await once(lender, 'message')).toContainEqual({});
  return { sqliteAt, lender, exited: once(lender, 'exit') };
}

test('a recorder writes through the SQLite of another process, which outlives its parent and ends with the recorder', async () => {
  const { sqliteAt, lender, exited } = await lend();
  const { recorder, list } = await startRecording({}, { sqliteAt });
  lender.disconnect();
  for (let n = 0; n < 300; n++) {
    const trace = recorder.open({
      source: 'node',
      role: 'server',
      protocol: 'http/1.1',
      client: NOWHERE,
      server: NOWHERE,
    });
    trace.parse({ method: 'GET', target: `/${'é'.repeat(500)}`, version: '1.1' }).commit(200);
    trace.close();
  }
  await recorder.close();
  expect([list().length, recorder.drops.records]).toEqual([300, 0]);
  expect(await exited).toEqual([0, null]);
});

test('a file that is not ours is refused as it always is', async () => {
  const { sqliteAt, exited } = await lend();
  const db = tempDb();
  writeFileSync(db, 'not a database, though long enough to have the header of one'.repeat(3));
  await expect(startRecording({ db }, { sqliteAt })).rejects.toThrow('is not a conntrace recording');
  await exited;
});
