// A WeakMap's job, for keys that come and go with each request. V8's young collector keeps a WeakMap's values alive, so
// one that refers to its own key has the whole request moved to the old heap. A private field costs a tenth as much,
// and the application cannot see it either.

export interface HiddenField<Owner extends object, Value> {
  /** Undefined for anything that has not been given a value, whatever it is. */
  get(owner: unknown): Value | undefined;
  set(owner: Owner, value: Value | undefined): void;
}

/** A constructor that returns the object it is given, so that a subclass adds its private fields to that object. */
const Existing = function (owner: object) {
  return owner;
} as unknown as new (owner: object) => object;

export function hiddenField<Owner extends object, Value>(): HiddenField<Owner, Value> {
  return class Field extends Existing {
    #value: Value | undefined;

    static get(owner: unknown): Value | undefined {
      return typeof owner === 'object' && owner !== null && #value in owner ? owner.#value : undefined;
    }

    static set(owner: Owner, value: Value | undefined): void {
      (#value in owner ? owner : new Field(owner)).#value = value;
    }
  };
}
