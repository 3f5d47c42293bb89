// What recording and export add to a request, without the noise of sockets: "Spans" in docs/performance.md.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { pathOf, run, scratch } from './support/process.js';
import { median, printTable } from './support/report.js';

const REQUESTS = 128_000;
const RUNS = 3;
const ROWS = {
  none: { OTEL_SDK_DISABLED: 'true' },
  '1%': { OTEL_TRACES_SAMPLER: 'traceidratio', OTEL_TRACES_SAMPLER_ARG: '0.01' },
  all: {},
  'all, gzip': { OTEL_EXPORTER_OTLP_COMPRESSION: 'gzip' },
};

export async function benchSpans() {
  let bytes = 0;
  const collector = createServer((request, response) => {
    request.on('data', (chunk) => (bytes += chunk.length)).on('end', () => response.end());
  });
  await once(collector.listen(0, '127.0.0.1'), 'listening');
  const exporting = {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${collector.address().port}`,
    OTEL_METRICS_EXPORTER: 'none',
  };

  const rows = [];
  for (const [name, variables] of Object.entries(ROWS)) {
    bytes = 0;
    const costs = [];
    for (let n = 0; n < RUNS; n++) {
      const env = { ...process.env, ...exporting, ...variables, CONNTRACE_DB: join(scratch, `${rows.length}-${n}.db`) };
      const { stdout } = await run(process.execPath, [pathOf('bench/support/requests.js'), REQUESTS], { env });
      costs.push(Number(stdout));
    }
    const otlp = (bytes / RUNS / REQUESTS).toFixed(1);
    rows.push({ 'Spans exported': name, 'CPU µs a request': median(costs).toFixed(1), 'OTLP bytes a request': otlp });
  }
  collector.close();
  printTable('Spans', rows);
}
