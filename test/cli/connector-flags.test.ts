import { Command } from 'commander';
import { expect, test } from 'vitest';
import { addConnectorFlags, connectorOptionsFrom } from '../../src/cli/connector-flags.js';
import { resolveSettings } from '../../src/connector/options.js';

const parse = (line: string) =>
  connectorOptionsFrom(addConnectorFlags(new Command()).parse(line.split(' '), { from: 'user' }).opts());

test('flags become options, and those not given stay out', () => {
  const options = parse(
    '--keep-alive-timeout 1.5s --max-swallow-size -1 --drop-on-status 400,503 --tcp-no-delay false ' +
      '--no-compression-user-agents ^Old --disable-upload-timeout',
  );
  expect(options).toEqual({
    keepAliveTimeout: 1500,
    maxSwallowSize: -1,
    dropOnStatus: [400, 503],
    tcpNoDelay: false,
    noCompressionUserAgents: /^Old/,
    disableUploadTimeout: true,
  });
  expect(resolveSettings(options, 'http')).toMatchObject(options);
});

test('--compression is not disturbed by the flag that begins like its negation', () => {
  expect(parse('--compression on')).toEqual({ compression: 'on' });
});

test('a wrong value is refused by the name of its flag', () => {
  expect(() => parse('--max-http-header-size lots')).toThrow('--max-http-header-size must be a size');
});
