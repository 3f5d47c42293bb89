// Values as compact JSON, and back. What is read is anyone's text, so every reader checks its value.
import type { Settings } from '../../model/facts.js';

/** Well above what a recorder keeps of a path. */
const MAX_TEXT = 4096;
const MAX_ITEMS = 256;
/** The year 2286. */
const MAX_TIME = 1e13;

export type Shown = Readonly<Record<string, unknown>>;

export interface Context {
  /** The attributes that the span shows to people. What they say is not written again. */
  shown: Shown;
  /** What times count from. */
  origin: number;
}

export interface Codec<T> {
  write(value: T, context: Context): unknown;
  /** Throws `Unreadable`. */
  read(json: unknown, context: Context): T;
}

/** `newer`: it holds a word that a later conntrace may know. */
export class Unreadable extends Error {
  constructor(readonly reason: 'damaged' | 'newer' = 'damaged') {
    super(`the record is ${reason}`);
  }
}

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export function check(holds: boolean): asserts holds {
  if (!holds) throw new Unreadable();
}

const plain = <T>(isValid: (json: unknown) => boolean): Codec<T> => ({
  write: (value) => value,
  read(json) {
    check(isValid(json));
    return json as T;
  },
});

export const flag = plain<boolean>((json) => typeof json === 'boolean');
export const amount = plain<number>((json) => Number.isFinite(json));
export const upTo = (most: number): Codec<number> =>
  plain((json) => Number.isInteger(json) && (json as number) >= 0 && (json as number) <= most);
export const matching = (pattern: RegExp): Codec<string> =>
  plain((json) => typeof json === 'string' && pattern.test(json));

export const text: Codec<string> = {
  write: (value) => value,
  read(json) {
    check(typeof json === 'string');
    return json.slice(0, MAX_TEXT).toWellFormed();
  },
};

export const oneOf = <T extends string>(words: readonly T[]): Codec<T> => ({
  write: (value) => value,
  read(json) {
    check(typeof json === 'string');
    if (!words.includes(json as T)) throw new Unreadable('newer');
    return json as T;
  },
});

function timeAfter({ origin }: Context, ms: number): number {
  check(origin + ms >= 0 && origin + ms <= MAX_TIME);
  return origin + ms;
}

/** A double holds today's epoch milliseconds to 0.00024, so four decimals of an offset give the very same time back. */
export const time: Codec<number> = {
  write: (value, { origin }) => (origin === 0 ? value : Math.round((value - origin) * 1e4) / 1e4),
  read: (json, context) => timeAfter(context, amount.read(json, context)),
};

/** Whole microseconds, for the times that the store keeps so too. */
export const microTime: Codec<number> = {
  write: (value, { origin }) => Math.round((value - origin) * 1000),
  read: (json, context) => timeAfter(context, amount.read(json, context) / 1000),
};

/** A time that counts from no other. */
export const epoch: Codec<number> = {
  write: (value) => value,
  read: (json, context) => time.read(json, { ...context, origin: 0 }),
};

/** A time from which the times in the fields after it count. */
export const asOrigin = (codec: Codec<number>): Codec<number> => ({
  write(value, context) {
    const json = codec.write(value, context);
    context.origin = value;
    return json;
  },
  read: (json, context) => (context.origin = codec.read(json, context)),
});

export const orNull = <T>(codec: Codec<T>): Codec<T | null> => ({
  write: (value, context) => (value === null || value === undefined ? null : codec.write(value, context)),
  read: (json, context) => (json === null ? null : codec.read(json, context)),
});

export const listOf = <T>(codec: Codec<T>): Codec<readonly T[]> => ({
  write: (values, context) => values.slice(0, MAX_ITEMS).map((value) => codec.write(value, context)),
  read(json, context) {
    check(Array.isArray(json) && json.length <= MAX_ITEMS);
    return json.map((item) => codec.read(item, context));
  },
});

const numbers = listOf(amount);

export const settings: Codec<Settings> = {
  write: (value) => value,
  read(json, context) {
    check(isObject(json) && Object.keys(json).length <= MAX_ITEMS);
    const settingOf = (value: unknown): Settings[string] => {
      if (value === null || typeof value === 'boolean') return value;
      if (Array.isArray(value)) return numbers.read(value, context);
      return typeof value === 'string' ? text.read(value, context) : amount.read(value, context);
    };
    return Object.fromEntries(
      Object.entries(json).map(([name, value]) => [text.read(name, context), settingOf(value)]),
    );
  },
};

/** A value that goes without saying, and so is not written: a constant, or what the span's attributes give. */
type Usual<T> = T | ((shown: Shown) => unknown);

/** Its key in the JSON, its codec and its usual value; or, for one that does not travel, what it arrives as. */
export type Field<T> = readonly [key: string, codec: Codec<T>, usual?: Usual<T>] | { arrivesAs: T };

/** Every field of `T` needs its line. A reader passes over keys that it does not know, so fields can be added. */
export function record<T>(fields: { [Name in keyof Required<T>]: Field<T[Name]> }): Codec<T> {
  const lines = Object.entries<Field<unknown>>(fields);
  const carried = lines.flatMap(([name, field]) =>
    'arrivesAs' in field ? [] : { name, key: field[0], codec: field[1], usual: field[2] },
  );
  // Made with every field at once, since an object that gains this many one by one becomes a slow dictionary.
  const blank = Object.fromEntries(lines.map(([name, field]) => [name, 'arrivesAs' in field ? field.arrivesAs : null]));
  if (new Set(carried.map(({ key }) => key)).size < carried.length) throw new Error('Two fields have the same key.');
  const usualIn = (usual: unknown, { shown }: Context): unknown => (typeof usual === 'function' ? usual(shown) : usual);

  return {
    write(value, context) {
      const json: Record<string, unknown> = {};
      for (const { name, key, codec, usual } of carried) {
        const own = value[name as keyof T] ?? null;
        if (own !== usualIn(usual, context)) json[key] = codec.write(own, context);
      }
      return json;
    },
    read(json, context) {
      check(isObject(json));
      const value = { ...blank };
      for (const { name, key, codec, usual } of carried) {
        value[name] = codec.read(Object.hasOwn(json, key) ? json[key] : usualIn(usual, context), context);
      }
      return value as T;
    },
  };
}

/** For a type whose fields are all optional. They travel under their own names, and each needs its line. */
export function optionals<T extends object>(codecs: { [Name in keyof T]-?: Codec<NonNullable<T[Name]>> }): Codec<T> {
  const byName = new Map(Object.entries<Codec<unknown>>(codecs));
  const convert = (direction: keyof Codec<unknown>, from: Shown, context: Context): unknown =>
    Object.fromEntries(
      Object.entries(from).flatMap(([name, value]) => {
        const codec = byName.get(name);
        return codec && value !== undefined && value !== null ? [[name, codec[direction](value, context)]] : [];
      }),
    );
  return {
    write: (value, context) => convert('write', value as Shown, context),
    read(json, context) {
      check(isObject(json));
      return convert('read', json, context) as T;
    },
  };
}
