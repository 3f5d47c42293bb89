// The folders of src/, and what each may know of the others. docs/development.md has their jobs.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path/posix';
import { expect, test } from 'vitest';

const SRC = new URL('../src/', import.meta.url);

const PURE = ['model', 'lifecycle', 'http1', 'http2', 'ajp', 'tls', 'websocket'];
const BELOW_SOURCES = [...PURE, 'runtime', 'sockets', 'recorder'];

/** Every folder may import `model`. The folders that are not listed put the others together. */
const MAY_IMPORT = {
  ...Object.fromEntries(PURE.map((folder) => [folder, []])),
  runtime: [],
  sockets: ['runtime'],
  store: ['lifecycle'],
  otel: ['lifecycle', 'runtime'],
  doctor: ['lifecycle', 'store'],
  recorder: ['lifecycle', 'websocket', 'runtime', 'store', 'otel'],
  connector: BELOW_SOURCES,
  proxy: [...BELOW_SOURCES, 'connector'],
  observe: [...BELOW_SOURCES, 'start-recorder.js'],
};

const files = readdirSync(SRC, { recursive: true, encoding: 'utf8' })
  .filter((name) => /\.c?ts$/.test(name))
  .map((name) => name.replaceAll('\\', '/'))
  .map((name) => ({ name, folder: name.split('/')[0], text: readFileSync(new URL(name, SRC), 'utf8') }));

const crossings = files.flatMap(({ name, folder, text }) =>
  Array.from(text.matchAll(/(?:from |import\(|require\()'(\.[^']+)'/g), ([, path]) => join(dirname(name), path))
    .map((target) => ({ name, from: folder, target, to: target.split('/')[0] }))
    .filter(({ from, to }) => to !== from && to !== 'model'),
);

const listed = (some: typeof crossings) => some.map(({ name, target }) => `${name} imports ${target}`);

test('a folder imports only those below it', () => {
  expect(crossings.length).toBeGreaterThan(100);
  expect(listed(crossings.filter(({ from, to }) => MAY_IMPORT[from]?.includes(to) === false))).toEqual([]);
});

test('the proxy, the doctor, the commands and the routes enter a folder by its index, where it has one', () => {
  const hasIndex = (target: string) => target.includes('/') && existsSync(new URL(`${dirname(target)}/index.ts`, SRC));
  const outer = crossings.filter(({ from }) => ['proxy', 'doctor', 'cli', 'api'].includes(from));
  const inside = outer.filter(
    ({ target, to }) => !target.endsWith('/index.js') && (hasIndex(target) || hasIndex(`${to}/any`)),
  );
  expect(listed(inside)).toEqual([]);
});

test('the pure folders do no I/O and read no clock', () => {
  const impure = /from 'node:(?!buffer|http'|crypto|util)|performance\.now|setTimeout\(|process\.\w+\(/;
  const pure = files.filter(({ folder }) => PURE.includes(folder) && folder !== 'model');
  expect(pure.filter(({ text }) => impure.test(text) || text.includes('Date.now')).map(({ name }) => name)).toEqual([]);
});

test('only the store has SQL', () => {
  const withSql = files.filter(({ text }) => /\b(SELECT|INSERT INTO|DELETE FROM|PRAGMA) /.test(text));
  expect([...new Set(withSql.map(({ folder }) => folder))]).toEqual(['store']);
});
