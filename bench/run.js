// npm run bench [-- cpu [ROW...] | start | memory | scale | spans | import | inspect]. Linux only; needs wrk and redis-server, and tshark for `import`.
import { benchCpu } from './cpu.js';
import { benchImport } from './import.js';
import { benchInspect } from './inspect.js';
import { benchMemory } from './memory.js';
import { benchScale } from './scale.js';
import { benchSpans } from './spans.js';
import { benchStart } from './start.js';
import { machine } from './support/report.js';

const SUITES = {
  cpu: benchCpu,
  import: benchImport,
  inspect: benchInspect,
  memory: benchMemory,
  scale: benchScale,
  spans: benchSpans,
  start: benchStart,
};

const [name, ...rows] = process.argv.slice(2);
if (name !== undefined && !Object.hasOwn(SUITES, name)) {
  console.error(`There is no suite "${name}". They are: ${Object.keys(SUITES).join(', ')}`);
  process.exit(2);
}
console.log(machine());
for (const suite of name ? [SUITES[name]] : Object.values(SUITES)) await suite(rows);
