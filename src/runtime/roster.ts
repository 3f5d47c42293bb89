// A set of things that come and go by the thousand. A Set that churns keeps its old tables chained to each other, and
// with them whatever they held, until V8's next full collection.

export class Roster<Member> {
  readonly #seats: (Member | undefined)[] = [];
  readonly #free: number[] = [];

  get size(): number {
    return this.#seats.length - this.#free.length;
  }

  /** Returns the member's seat. */
  add(member: Member): number {
    const seat = this.#free.pop() ?? this.#seats.length;
    this.#seats[seat] = member;
    return seat;
  }

  /** Does nothing unless the member still has that seat. */
  remove(member: Member, seat: number): void {
    if (this.#seats[seat] !== member) return;
    this.#seats[seat] = undefined;
    this.#free.push(seat);
  }

  clear(): void {
    this.#seats.length = this.#free.length = 0;
  }

  /** In no order. */
  list(): Member[] {
    return this.#seats.filter((member) => member !== undefined);
  }
}
