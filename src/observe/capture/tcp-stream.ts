/** What holding a segment costs at the least, so that a limit on bytes also limits their number. */
const MIN_HELD_COST = 2048;

export const heldCost = (payloadBytes: number): number => Math.max(MIN_HELD_COST, payloadBytes);

/** How far `seq` is after `reference`, in sequence numbers that wrap at 32 bits. Negative when it is before. */
export const seqDistance = (seq: number, reference: number): number => (seq - reference) | 0;

/** A segment's data or FIN. Positions are sequence numbers that go on past 32 bits instead of wrapping. */
export interface Piece {
  time: number;
  start: number;
  /** Beyond the payload, where the snap length cut that. */
  end: number;
  payload: Buffer;
  fin: boolean;
  /** How much of the other stream its sender had received, if it says. */
  ack: number | undefined;
}

/** An acknowledgement of bytes that the capture has not shown. */
export interface Receipt {
  time: number;
  upTo: number;
}

/** One direction of a connection: how far it has been passed on, and what has come ahead of its turn. */
export class TcpStream {
  /** The position of the first byte not passed on yet. */
  next = 0;
  started = false;
  ended = false;
  /** When the receiver acknowledged exactly one number more than was seen: a lost FIN, or a lost byte. */
  possibleFinAt: number | undefined;
  /** Its last numbers are known only from their acknowledgement, so the very last may have been a FIN. */
  endsUnseen = false;
  heldBytes = 0;

  /** In order of their start. */
  readonly #pieces: Piece[] = [];
  readonly #receipts: Receipt[] = [];

  get firstPiece(): Piece | undefined {
    return this.#pieces[0];
  }

  get firstReceipt(): Receipt | undefined {
    return this.#receipts[0];
  }

  startAt(seq: number): void {
    this.next = seq;
    this.started = true;
  }

  /** The first number that is mentioned of a stream is taken as its start. */
  positionOf(seq: number): number {
    if (!this.started) this.startAt(seq);
    return this.next + seqDistance(seq, this.next);
  }

  /** Whether everything before `position` has been passed on. */
  reached(position: number): boolean {
    return this.ended || position <= this.next + (this.possibleFinAt === undefined ? 0 : 1);
  }

  hold(piece: Piece): void {
    const index = this.#pieces.findLastIndex((held) => held.start <= piece.start);
    const before = this.#pieces[index];
    if (before && before.start + before.payload.length >= piece.end && !piece.fin) return;
    // A copy, since a view would keep its whole chunk of the file in memory.
    this.#pieces.splice(index + 1, 0, { ...piece, payload: Buffer.from(piece.payload) });
    this.heldBytes += heldCost(piece.payload.length);
  }

  takePiece(): Piece {
    const piece = this.#pieces.shift()!;
    this.heldBytes -= heldCost(piece.payload.length);
    return piece;
  }

  acknowledge(upTo: number, time: number): void {
    if (this.reached(upTo) || upTo <= (this.#receipts.at(-1)?.upTo ?? -Infinity)) return;
    this.#receipts.push({ time, upTo });
    this.heldBytes += MIN_HELD_COST;
  }

  advanceTo(position: number): void {
    this.next = position;
    this.endsUnseen = false;
    this.possibleFinAt = undefined;
    this.#dropReceipts();
  }

  suspectFin(time: number): void {
    this.possibleFinAt = time;
    this.#dropReceipts();
  }

  end(): void {
    this.ended = true;
    this.endsUnseen = false;
    this.possibleFinAt = undefined;
    this.#pieces.length = this.#receipts.length = this.heldBytes = 0;
  }

  #dropReceipts(): void {
    while (this.#receipts.length > 0 && this.reached(this.#receipts[0]!.upTo)) {
      this.#receipts.shift();
      this.heldBytes -= MIN_HELD_COST;
    }
  }
}
