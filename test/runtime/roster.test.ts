import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Roster } from '../../src/runtime/roster.js';

test('a roster holds what a Set would, and a second removal takes no later member of the seat', () => {
  const steps = fc.array(fc.oneof(fc.constant('add' as const), fc.nat(30)), { maxLength: 80 });
  const property = fc.property(steps, (moves) => {
    const [roster, set, seats] = [new Roster<number>(), new Set<number>(), [] as number[]];
    for (const move of moves) {
      if (move === 'add') {
        set.add(seats.length);
        seats.push(roster.add(seats.length));
      } else if (move < seats.length) {
        set.delete(move);
        roster.remove(move, seats[move]);
      }
      expect([roster.size, new Set(roster.list())]).toEqual([set.size, set]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});

test('a seat that is given up is used again, so the roster is no larger than its peak', () => {
  const roster = new Roster<string>();
  const seat = roster.add('first');
  roster.remove('first', seat);
  expect(roster.add('second')).toBe(seat);
});
