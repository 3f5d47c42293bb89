import { expect, test } from 'vitest';
import { ROWS_A_STATEMENT } from '../../src/store/statements.js';
import { startRecording } from '../support/recording.js';
import { ask, hangUp, open, serve, visit } from '../support/traces.js';

test.each([-1, 0, 1].map((more) => 2 * ROWS_A_STATEMENT + more))(
  'each of %i new connections gets its own exchanges, and is counted',
  async (count) => {
    const { recorder, stop, rows } = await startRecording();
    const ids = Array.from({ length: count }, (_, index) => visit(recorder, 1, `/${index}`).id);
    await stop();
    expect(rows('SELECT id, path FROM connections JOIN exchanges ON connection = key ORDER BY key')).toEqual(
      ids.map((id, index) => ({ id, path: `/${index}` })),
    );
    expect(rows('SELECT sum(connections) AS counted FROM close_counts')).toEqual([{ counted: count }]);
  },
);

test('connections that the file already has are left as they are, among many that are new', async () => {
  const { recorder, stop, rows } = await startRecording();
  const captured = (number: number, path: string) =>
    visit(recorder, 1, path, { source: 'capture', role: 'observer', id: `00000000-${number}` });
  const known = [3, 4, ROWS_A_STATEMENT - 1, ROWS_A_STATEMENT];
  for (const number of known) captured(number, '/earlier');
  await recorder.flush();
  const all = Array.from({ length: 3 * ROWS_A_STATEMENT }, (_, number) => captured(number, `/${number}`).id);
  await stop();
  const found = rows('SELECT id, path FROM connections JOIN exchanges ON connection = key');
  expect(found).toHaveLength(all.length);
  expect(found).toEqual(
    expect.arrayContaining(all.map((id, number) => ({ id, path: known.includes(number) ? '/earlier' : `/${number}` }))),
  );
});

test("a busy connection's row follows its requests, a new path, a new address and its close", async () => {
  const { recorder, stop, list, query } = await startRecording();
  const trace = open(recorder);
  for (let count = 0; count < 4; count++) {
    serve(trace, '/same');
    await recorder.flush();
  }
  ask(trace, '/same').commit(200);
  await recorder.flush();
  expect(list()).toMatchObject([{ requests: 5, bytesToServer: 200, waiting: { state: 'in_handler' } }]);

  serve(trace, '/another');
  await recorder.flush();
  expect(query((store) => store.list({ path: 'another' }, { limit: 1 }))).toHaveLength(1);

  trace.update({ client: { address: '10.0.0.9', port: 7 } });
  await recorder.flush();
  expect(list()).toMatchObject([{ client: { address: '10.0.0.9', port: 7 } }]);
  hangUp(trace);
  await stop();
  expect(list()).toMatchObject([{ requests: 6, close: { cause: 'client_closed' } }]);
});
