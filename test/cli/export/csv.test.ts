import { expect, test } from 'vitest';
import { csvCell } from '../../../src/cli/export/csv.js';

test.each([
  [null, ''],
  [-1, '-1'],
  ['/plain', '/plain'],
  ['a,"b"', '"a,""b"""'],
  ['a\r\nb', 'a\\x0d\\x0ab'],
  ['=1+1', "'=1+1"],
  ['+1', "'+1"],
  ['-1', "'-1"],
  ['@SUM(A1)', "'@SUM(A1)"],
  ['  =1', "'  =1"],
  ['\t=1', '\\x09=1'],
  ['＝1', "'＝1"],
  ['/a;=1+1', `"/a;'=1+1"`],
])('%j is written as %j', (value, cell) => {
  expect(csvCell(value)).toBe(cell);
});
