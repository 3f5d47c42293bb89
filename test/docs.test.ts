// The docs name all that the code has, and link only to what exists.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { CAUSES } from '../src/model/causes.js';
import { WAITING_STATES } from '../src/model/terms.js';
import { RECORDER_OPTIONS } from '../src/recorder/options.js';

const read = (file) => readFileSync(file, 'utf8');
const filesIn = (folder, ending) =>
  readdirSync(folder)
    .filter((name) => name.endsWith(ending))
    .map((name) => `${folder}/${name}`);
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

/** Each section of docs/json.md, with the interfaces of src/model whose fields it must name. */
const JSON_SECTIONS = {
  Connection: ['Connection', 'OpenStream'],
  Close: ['Close'],
  Waiting: ['Waiting'],
  Timeline: ['Timeline'],
  Exchange: ['Exchange', 'ExchangeRef', 'GrpcCall', 'TimeSpent'],
  Event: ['TimelineEvent'],
  Exit: ['Exit'],
  Request: ['Request'],
  Finding: ['Finding'],
  Group: ['Group', 'Totals'],
  Inspection: ['Inspection', 'InspectedProcess', 'SocketGroup', 'PortShortage', 'Share'],
  Facts: ['Facts'],
  Stall: ['Stall'],
  TLS: ['TlsInfo'],
  'HTTP/2': ['Http2Info', 'Http2End', 'Http2Limits', 'StreamReset', 'Goaway'],
  WebSocket: ['WebSocketInfo', 'WebSocketEnd'],
  Transport: ['Transport', 'Attempt', 'ProxyHeader'],
  TCP: ['Tcp', 'TcpEnd', 'Episode', 'OddReset', 'AcceptQueue', 'Stuck', 'Icmp'],
  Kernel: ['KernelFacts'],
  'JSON fields': ['Endpoint'],
};

describe('the JSON reference', () => {
  const source = filesIn('src/model', '.ts')
    .map(read)
    .join('')
    .replace(/\/\*[^]*?\*\/|\/\/.*/g, '');
  const interfaces = new Map(
    [...source.matchAll(/^export interface (\w+)([^]*?)^}/gm)].map(([, name, body]) => [name, body]),
  );
  const sections = new Map(
    read('docs/json.md')
      .split(/^#+ /m)
      .map((section) => [section.split('\n', 1)[0], section]),
  );

  test('has a section for every type that the views nest', () => {
    const listed = Object.values(JSON_SECTIONS).flat();
    const nested = listed.flatMap((name) => interfaces.get(name).match(/\b[A-Z]\w+/g) ?? []);
    expect(nested.filter((name) => interfaces.has(name) && !listed.includes(name))).toEqual([]);
  });

  test.for(Object.entries(JSON_SECTIONS))('names every field under "%s"', ([heading, names]) => {
    const documented = sections
      .get(heading)
      .replace(/```[^]*?```/g, '')
      .match(/`[^`]+`/g)
      .flatMap((code) => code.match(/\w+/g));
    const fields = names.flatMap((name) => interfaces.get(name).match(/\w+(?=\??:)/g));
    // A timeline's `exit` is an `Exit` with further fields, and they are described together.
    const elsewhere = heading === 'Timeline' ? ['at', 'signal', 'explanation'] : [];
    expect(fields.filter((field) => !documented.includes(field) && !elsewhere.includes(field))).toEqual([]);
  });
});

test('every link leads to a file in the installed package, and to a heading in it', () => {
  // npm packs the last three unasked.
  const packed = [...JSON.parse(read('package.json')).files, 'README.md', 'LICENSE', 'package.json'];
  const isPacked = (file) => existsSync(file) && packed.some((entry) => `${file}/`.startsWith(`${entry}/`));
  const anchorsOf = (file) =>
    [...read(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = ['README.md', ...filesIn('docs', '.md')].flatMap((page) =>
    [...read(page).matchAll(/]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)]
      .filter(([, path, anchor]) => {
        const target = path ? join(dirname(page), path) : page;
        return !isPacked(target) || (anchor && !anchorsOf(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});

test('the README leads to every page', () => {
  const links = filesIn('docs', '.md').map((page) => `](${page})`);
  expect(missingFrom('README.md', links)).toEqual([]);
});
