// What can be checked without a Docker engine: how Compose reads the file, and the demo's entry point under sh.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { tempDir } from '../support/recording.js';

const FILE = fileURLToPath(new URL('../../docker-compose.yml', import.meta.url));

test('Compose accepts the file, which publishes only on loopback and passes a token on', () => {
  const env = { ...process.env, CONNTRACE_DASHBOARD_TOKEN: 'chosen-by-the-user' };
  const config = execFileSync('docker-compose', ['-f', FILE, 'config'], { env, encoding: 'utf8' });
  expect(config).toContain('image: jaegertracing/jaeger:2.20.0');
  expect(config).toContain('CONNTRACE_OTLP: http://jaeger:4318');
  expect(config).toContain('CONNTRACE_DASHBOARD_TOKEN: chosen-by-the-user');

  // From the file itself, since each version of Compose prints ports its own way.
  const lists = readFileSync(FILE, 'utf8').matchAll(/ports:\n((?: +- .*\n)+)/g);
  const published = [...lists].flatMap(([, list]) => list.match(/(?<=- ).*/g));
  expect(published).toEqual([8080, 7400, 4318, 16686].map((port) => `127.0.0.1:${port}:${port}`));
});

test("the demo's entry point keeps a given token to itself, and otherwise makes a new one and prints it", () => {
  const script = /- \|\n((?: {8}.*\n)+)/.exec(readFileSync(FILE, 'utf8'))[1].replaceAll('$$', '$');
  const folder = tempDir();
  writeFileSync(join(folder, 'conntrace'), '#!/bin/sh\necho "$* with $CONNTRACE_DASHBOARD_TOKEN"\n', { mode: 0o755 });
  function start(token) {
    const env = { PATH: folder + delimiter + process.env.PATH, CONNTRACE_DASHBOARD_TOKEN: token };
    return execFileSync('sh', ['-c', script, 'sh', 'demo', '--help'], { env, encoding: 'utf8' });
  }
  expect(start('mine')).toBe('demo --help with mine\n');
  expect(start('')).toMatch(/^Dashboard token: ([\w-]{36})\ndemo --help with \1\n$/);
  expect(start('')).not.toBe(start(''));
});
