import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Invocation } from '../../../../src/observe/node/attach/target/flags.js';
import { tempDir } from '../../../support/recording.js';

const invoked = (line, options?, cwd = '/') =>
  new Invocation(`${line.replaceAll(' ', '\0')}\0`, options ? `A=1\0NODE_OPTIONS=${options}\0` : '', cwd);

test.for([
  ['node app.js', undefined, '127.0.0.1', 9229],
  ['node app.js --inspect-port=0.0.0.0:1', undefined, '127.0.0.1', 9229],
  ['node --inspect app.js', undefined, '127.0.0.1', 9229],
  ['shop --inspect-port 0.0.0.0 app.js', undefined, '0.0.0.0', 9229],
  ['node --inspect_port=[::1]:7 app.js', undefined, '::1', 7],
  ['node --debug-port=[::] app.js', undefined, '::', 9229],
  ['node --inspect-brk=db.internal:0 app.js', undefined, 'db.internal', 0],
  ['node --inspect-port=7 app.js', '--inspect-port "0.0.0.0:8"', '0.0.0.0', 7],
  ['node --inspect-port=localhost:7 app.js', '--inspect=0.0.0.0', 'localhost', 7],
  ['retitled   ', undefined, '127.0.0.1', undefined],
  ['retitled   ', '--inspect-port=0.0.0.0:8', '0.0.0.0', 8],
])('%s with NODE_OPTIONS %s has its inspector on %s, port %s', ([line, options, host, port]) => {
  expect(invoked(line, options).inspector).toEqual({ host, port });
});

test('NODE_OPTIONS may come from an --env-file', () => {
  const cwd = tempDir();
  writeFileSync(join(cwd, '.env'), 'NODE_OPTIONS=--inspect-port=0.0.0.0:8\n');
  writeFileSync(join(cwd, 'app.js'), '');
  expect(invoked('node --env-file .env app.js', undefined, cwd)).toMatchObject({
    inspector: { host: '0.0.0.0' },
    name: 'app.js',
  });
});
