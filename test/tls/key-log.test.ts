import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { KeyLog, KeyLogReader } from '../../src/tls/index.js';

const random = (byte: number) => Buffer.alloc(32, byte);
const [MASTER, TRAFFIC] = ['ab'.repeat(48), 'cd'.repeat(32)];
const lineFor = (byte: number) => `CLIENT_RANDOM ${random(byte).toString('hex')} ${MASTER}`;
const LINES = [lineFor(0xa1), `SERVER_TRAFFIC_SECRET_0 ${random(0xa1).toString('hex')} ${TRAFFIC}`];

function read(parts: Buffer[], keys = new KeyLog()) {
  const reader = new KeyLogReader(keys);
  for (const part of parts) reader.push(part);
  reader.end();
  const labels = ['CLIENT_RANDOM', 'SERVER_TRAFFIC_SECRET_0'] as const;
  return { secrets: labels.map((label) => keys.secret(label, random(0xa1))?.toString('hex')), damaged: reader.damaged };
}

test.each(
  Object.entries({
    'as it is written': Buffer.from(`${LINES.join('\n')}\n`),
    'with CRLF and a byte order mark': Buffer.from(`\ufeff${LINES.join('\r\n')}`),
    'with CR': Buffer.from(`${LINES.join('\r')}\r`),
    'in UTF-16': Buffer.from(`\ufeff${LINES.join('\r\n')}\r\n`, 'utf16le'),
    'in capitals, with tabs': Buffer.from(LINES.join('\n').toUpperCase().replaceAll(' ', '\t')),
    'through a logger': Buffer.from(LINES.map((line) => `12:00:01 web-1 | ${line} \n`).join('')),
    'among comments and other labels': Buffer.from(`# CLIENT_RANDOM\n\nEXPORTER_SECRET 00 00\n${LINES.join('\n')}`),
  }),
)('reads a log %s, wherever it is cut', (_, text) => {
  for (let at = 0; at < text.length; at++)
    expect(read([text.subarray(0, at), text.subarray(at)])).toEqual({ secrets: [MASTER, TRAFFIC] });
});

test('counts the lines that are cut short, and reads the rest', () => {
  const text = ['# keys', LINES[0].slice(0, -3), LINES[1], 'CLIENT_RANDOM'].join('\r\n');
  expect(read([Buffer.from(text)])).toEqual({ secrets: [undefined, TRAFFIC], damaged: { count: 2, firstLine: 2 } });
});

test('forgets the oldest sessions past its limit', () => {
  const keys = new KeyLog(2);
  const known = () => [1, 2, 3, 4].filter((byte) => keys.secret('CLIENT_RANDOM', random(byte)));
  keys.read(Buffer.from([1, 2, 2].map(lineFor).join('\n')));
  expect([known(), keys.forgotten]).toEqual([[1, 2], 0]);
  keys.read(Buffer.from([3, 4].map(lineFor).join('\n')));
  expect([known(), keys.forgotten]).toEqual([[3, 4], 2]);
});

test('shows no secret when it is printed', () => {
  const keys = new KeyLog();
  read([Buffer.from(LINES.join('\n'))], keys);
  expect([inspect(keys), JSON.stringify(keys)]).toEqual(['KeyLog { forgotten: 0 }', '{"forgotten":0}']);
});
