import { afterAll, beforeAll, expect, test } from 'vitest';
import { spanIdOf, traceIdOf } from '../../src/model/ids.js';
import { startSink } from '../otel/harness.js';
import { connectionRecord, exchangeRecord } from '../otel/records.js';
import { visit } from '../otel/traffic.js';
import { runCli } from '../support/cli.js';
import { startRecording } from '../support/recording.js';
import { startJaeger, type Jaeger } from './support/jaeger.js';

let jaeger: Jaeger;
beforeAll(async () => void (jaeger = await startJaeger()));
afterAll(() => jaeger?.stop());

test('Jaeger gives back the spans that we sent', async () => {
  const { sink, host } = await startSink({}, { otlp: jaeger.otlp });
  const connection = connectionRecord();
  const exchange = exchangeRecord({ nested: true });
  sink.exchangeFinished(connection, exchange, []);
  sink.connectionFinished(connection, [exchange], []);
  await sink.shutdown();
  expect([...host.reasons]).toEqual([]);

  await jaeger.stored();
  const { data } = await (await fetch(`${jaeger.url}/api/traces/${traceIdOf(connection.id, 0)}`)).json();
  const [parent, child] = data[0].spans.sort((a, b) => a.startTime - b.startTime);
  expect(parent).toMatchObject({ spanID: spanIdOf(traceIdOf(connection.id, 0)), operationName: 'connection' });
  expect(parent.tags).toContainEqual({ key: 'conntrace.close.cause', type: 'string', value: 'keep_alive_timeout' });
  expect(child.references[0]).toMatchObject({ refType: 'CHILD_OF', spanID: parent.spanID });
  expect(child.logs.map(({ fields }) => fields[0].value)).toEqual(['parse', 'commit', 'endRequest', 'keepAlive']);
});

test("export to the UI's port, which answers anything with 200, is not called a success", async () => {
  const recording = await startRecording();
  visit(recording.recorder);
  await recording.stop();
  const result = await runCli(['export', '--db', recording.db, '--otlp', jaeger.url]);
  expect(result).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('answered 200 with a web page'),
  });
});
