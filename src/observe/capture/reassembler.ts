import { otherSide, type Side } from '../../model/terms.js';
import { Flag, type Segment } from './packet.js';
import { seqDistance, TcpStream, type Piece } from './tcp-stream.js';

/** What one connection may hold out of order before its holes are given up as lost. */
export const MAX_HELD_BYTES = 16 * 1024 * 1024;
/** TCP's largest window. A number further off than this belongs to another connection. */
const MAX_WINDOW = 2 ** 30;
/** A reset is believed only this close to its stream: its receiver would ignore a stray one. */
const RESET_WINDOW = 2 ** 24;

/** Takes each byte once and in order. `time` is when the capture showed it, and may step back. */
export interface StreamSink {
  data(from: Side, bytes: Buffer, time: number): void;
  gap(from: Side, length: number, time: number): void;
  /** `crossed`: its sender had not yet received all that the other side had sent. */
  fin(from: Side, crossed: boolean, time: number): void;
}

/**
 * Puts both directions of a connection in order, also against each other: a segment waits for the bytes that it
 * acknowledges, so a response never comes before its request. A hole that was never acknowledged may yet be
 * retransmitted. One that was is the capture's own loss, and `settle` turns it into a gap.
 */
export class Reassembler {
  readonly #sink: StreamSink;
  readonly #client = new TcpStream();
  readonly #server = new TcpStream();
  /** A FIN that came after the other side's last segments were lost. The first FIN may have been among those. */
  #doubtfulFin: { from: Side; time: number } | undefined;

  constructor(sink: StreamSink) {
    this.#sink = sink;
  }

  get heldBytes(): number {
    return this.#client.heldBytes + this.#server.heldBytes;
  }

  /** A FIN has come, and nothing shows whether it was the first or the second. */
  get endsInDoubt(): boolean {
    return this.#doubtfulFin !== undefined;
  }

  stream(side: Side): TcpStream {
    return side === 'client' ? this.#client : this.#server;
  }

  add(from: Side, segment: Segment): void {
    const own = this.stream(from);
    const { time, length, flags } = segment;
    const fin = (flags & Flag.fin) !== 0;
    const ack = this.#acknowledge(otherSide(from), segment);
    if (own.ended || (length === 0 && !fin)) return;

    const start = own.positionOf(flags & Flag.syn ? segment.seq + 1 : segment.seq);
    const end = start + length;
    const repeated = fin ? end < own.next : end <= own.next;
    if (repeated || start - own.next > MAX_WINDOW) return;

    const piece = { time, start, end, payload: segment.payload, fin, ack };
    if (!own.firstPiece && this.#isDue(from, piece)) this.#pass(from, piece);
    else own.hold(piece);

    if (this.heldBytes > 0) this.#passDue();
    if (this.heldBytes > MAX_HELD_BYTES) this.flush();
  }

  /** Whether this RST belongs here. */
  believes(from: Side, { seq }: Segment): boolean {
    const own = this.stream(from);
    return !own.started || Math.abs(seqDistance(seq, own.next)) <= RESET_WINDOW;
  }

  /** Passes on all that came before this RST. */
  reset(from: Side, segment: Segment): void {
    const own = this.stream(from);
    this.#acknowledge(otherSide(from), segment);
    this.flush();
    this.#passDoubtfulFin();
    this.#confirmLostFin(otherSide(from));
    const position = own.positionOf(segment.seq);
    // One sequence number is no gap: a FIN takes one, and forged resets often add one.
    if (!own.ended && position > own.next + 1) this.#skip(from, position, segment.time);
  }

  /** Gives up on the bytes that were acknowledged by `time` and have still not been seen. */
  settle(time: number): void {
    for (;;) {
      const side = earlier(this.#client.firstReceipt, this.#server.firstReceipt);
      if (!side || this.stream(side).firstReceipt!.time > time) return;
      this.#giveUp(side);
      this.#passDue();
    }
  }

  /** The connection is over, and this stream's receiver never had what lies behind its first hole. */
  cutAtHole(side: Side): void {
    this.settle(Infinity);
    this.stream(side).end();
  }

  /** Gives up on every hole. */
  flush(): void {
    this.settle(Infinity);
    for (let side; (side = earlier(this.#client.firstPiece, this.#server.firstPiece));) {
      this.#pass(side, this.stream(side).takePiece());
      this.#passDue();
    }
  }

  #acknowledge(side: Side, { flags, ack, time }: Segment): number | undefined {
    if (!(flags & Flag.ack)) return undefined;
    const stream = this.stream(side);
    const position = stream.positionOf(ack);
    if (Math.abs(position - stream.next) > MAX_WINDOW) return undefined;
    stream.acknowledge(position, time);
    return position;
  }

  #giveUp(side: Side): void {
    const stream = this.stream(side);
    const { upTo, time } = stream.firstReceipt!;
    const piece = stream.firstPiece;
    const opposite = this.stream(otherSide(side)).firstPiece;
    if (opposite?.ack !== undefined && stream.reached(opposite.ack)) {
      // The other side's piece was sent before these bytes, which may answer it. So it goes first, hole or not.
      this.#pass(otherSide(side), this.stream(otherSide(side)).takePiece());
    } else if (piece && piece.start <= stream.next) {
      // No hole here: it waits for the other stream, which waits for this one.
      this.#pass(side, stream.takePiece());
    } else if (piece) {
      this.#skip(side, Math.min(upTo, piece.start), Math.min(time, piece.time));
    } else if (upTo > stream.next + 1) {
      this.#skip(side, upTo, time);
      stream.endsUnseen = true;
    } else {
      stream.suspectFin(time);
      if (this.stream(otherSide(side)).ended) this.#confirmLostFin(side);
    }
  }

  #isDue(from: Side, { start, ack }: Piece): boolean {
    return start <= this.stream(from).next && (ack === undefined || this.stream(otherSide(from)).reached(ack));
  }

  #passDue(): void {
    const due = (side: Side): Piece | undefined => {
      const piece = this.stream(side).firstPiece;
      return piece && this.#isDue(side, piece) ? piece : undefined;
    };
    for (let side; (side = earlier(due('client'), due('server')));) {
      this.#pass(side, this.stream(side).takePiece());
    }
  }

  /** Where segments overlap, the bytes that were passed on first stand. */
  #pass(from: Side, { time, start, end, payload, fin, ack }: Piece): void {
    const own = this.stream(from);
    this.#skip(from, start, time);
    const seen = own.next - start;
    if (seen < payload.length) {
      own.advanceTo(start + payload.length);
      this.#sink.data(from, seen === 0 ? payload : payload.subarray(seen), time);
    }
    this.#skip(from, end, time);
    if (!fin) return;

    const other = this.stream(otherSide(from));
    if (ack !== undefined && ack > other.next) this.#confirmLostFin(otherSide(from));
    own.end();
    if (other.endsUnseen && ack === other.next && other.possibleFinAt === undefined) this.#doubtfulFin = { from, time };
    else this.#sink.fin(from, ack !== undefined && ack < other.next, time);
    this.#confirmLostFin(otherSide(from));
  }

  /** The other stream goes on, so it had not ended first. */
  #passDoubtfulFin(): void {
    const fin = this.#doubtfulFin;
    this.#doubtfulFin = undefined;
    if (fin) this.#sink.fin(fin.from, false, fin.time);
  }

  #skip(from: Side, position: number, time: number): void {
    this.#passDoubtfulFin();
    const stream = this.stream(from);
    const length = position - stream.next;
    if (length <= 0) return;
    stream.advanceTo(position);
    this.#sink.gap(from, length, time);
  }

  /** Once the other side ends too, one unseen number at the end of a stream was its FIN. */
  #confirmLostFin(side: Side): void {
    const stream = this.stream(side);
    const time = stream.possibleFinAt;
    if (time === undefined) return;
    this.#passDoubtfulFin();
    stream.end();
    this.#sink.fin(side, false, time);
  }
}

/** The side whose item the capture showed first, of those that have one. */
function earlier(client: { time: number } | undefined, server: { time: number } | undefined): Side | undefined {
  if (client && server) return server.time < client.time ? 'server' : 'client';
  return client ? 'client' : server && 'server';
}
