/** A map that forgets: it keeps an entry through one `age`, or until `limit` newer ones have come, and at most twice that. */
export class Recent<V> {
  readonly #limit: number;
  #young = new Map<string, V>();
  #old = new Map<string, V>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  get(key: string): V | undefined {
    return this.#young.get(key) ?? this.#old.get(key);
  }

  set(key: string, value: V): void {
    if (this.#young.size >= this.#limit) this.age();
    this.#young.set(key, value);
  }

  age(): void {
    this.#old = this.#young;
    this.#young = new Map();
  }
}
