import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { hiddenField } from '../../../src/observe/node/hidden-field.js';

test("each field keeps a value of its own, which the object's owner cannot see", () => {
  const [first, second, owner] = [hiddenField(), hiddenField(), { own: 1 }];
  first.set(owner, 'a');
  expect([first.get(owner), second.get(owner), first.get(Object.create(owner))]).toEqual(['a', undefined, undefined]);
  first.set(owner, 'b');
  expect(first.get(owner)).toBe('b');
  expect([Reflect.ownKeys(owner), inspect(owner, { showHidden: true })]).toEqual([['own'], '{ own: 1 }']);
});

test('a frozen object takes one, and what is no object has none', () => {
  const [field, owner] = [hiddenField(), Object.freeze({})];
  field.set(owner, 1);
  expect([owner, null, undefined, 'text'].map((each) => field.get(each))).toEqual([1, undefined, undefined, undefined]);
});
