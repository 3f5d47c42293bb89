// The docs name all that the code has, and link only to what exists.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { CAUSES } from '../src/model/causes.js';
import { WAITING_STATES } from '../src/model/terms.js';
import { RECORDER_OPTIONS } from '../src/recorder/options.js';

const read = (file) => readFileSync(file, 'utf8');
const missingFrom = (file, texts) => texts.filter((text) => !read(file).includes(text));

test('every cause is listed, in bold if it is trouble, and every waiting state', () => {
  const causes = Object.entries(CAUSES).map(([cause, { routine }]) => (routine ? ` \`${cause}\`` : `**\`${cause}\`**`));
  expect(missingFrom('docs/causes.md', [...causes, ...WAITING_STATES.map((state) => `| \`${state}\``)])).toEqual([]);
});

test('every recorder option is listed', () => {
  expect(
    missingFrom(
      'docs/recorder.md',
      Object.keys(RECORDER_OPTIONS).map((option) => `| \`${option}\``),
    ),
  ).toEqual([]);
});

test('every link leads to a file, and to a heading in it', () => {
  const pages = [
    'README.md',
    ...readdirSync('docs')
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ];
  const anchorsOf = (file) =>
    [...read(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)]
      .filter(([, path, anchor]) => {
        const target = path ? join(dirname(page), path) : page;
        return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});
