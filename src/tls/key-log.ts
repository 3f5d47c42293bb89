// The SSLKEYLOGFILE format: a label, the ClientHello's random and a secret on each line.

/** About 170 MB of memory. Past it the oldest are forgotten, which suits a log that goes on growing. */
export const MAX_SESSIONS = 500_000;
/** Several times the longest line that holds a key. */
const MAX_LINE_CHARS = 1024;

const LABELS = [
  'CLIENT_RANDOM',
  'CLIENT_EARLY_TRAFFIC_SECRET',
  'CLIENT_HANDSHAKE_TRAFFIC_SECRET',
  'SERVER_HANDSHAKE_TRAFFIC_SECRET',
  'CLIENT_TRAFFIC_SECRET_0',
  'SERVER_TRAFFIC_SECRET_0',
] as const;
export type Label = (typeof LABELS)[number];

// Not anchored, since a log that went through a logger or an editor has things around its lines.
const LABEL = new RegExp(`\\b(${LABELS.join('|')})\\b`, 'i');
const VALUES = /^\W+([\da-f]{64})\W+([\da-f]{96}|[\da-f]{64})\b/i;

/** The secrets of TLS sessions. They are in private fields, so that nothing which prints or serializes this shows them. */
export class KeyLog {
  /** Sessions that made room for newer ones. */
  forgotten = 0;

  /** By random, as Latin-1: for each secret its label's index, its length and its bytes. Buffers would weigh far more. */
  readonly #sessions = new Map<string, string>();
  readonly #oldest = this.#sessions.keys();
  readonly #maxSessions: number;

  constructor(maxSessions = MAX_SESSIONS) {
    this.#maxSessions = maxSessions;
  }

  get size(): number {
    return this.#sessions.size;
  }

  /** Takes a whole log, such as a pcapng's. */
  read(text: Buffer): void {
    const reader = new KeyLogReader(this);
    reader.push(text);
    reader.end();
  }

  add(label: Label, random: Buffer, secret: Buffer): void {
    const key = random.toString('latin1');
    const known = Buffer.from(this.#sessions.get(key) ?? '', 'latin1');
    const [start, end] = placeOf(label, known) ?? [0, 0];
    const head = Buffer.of(LABELS.indexOf(label), secret.length);
    const parts = [known.subarray(0, start), known.subarray(end), head, secret];
    this.#sessions.set(key, Buffer.concat(parts).toString('latin1'));
    if (this.#sessions.size <= this.#maxSessions) return;
    this.#sessions.delete(this.#oldest.next().value!);
    this.forgotten++;
  }

  secret(label: Label, random: Buffer): Buffer | undefined {
    const packed = this.#sessions.get(random.toString('latin1'));
    if (packed === undefined) return undefined;
    const known = Buffer.from(packed, 'latin1');
    const place = placeOf(label, known);
    return place && known.subarray(place[0] + 2, place[1]);
  }
}

function placeOf(label: Label, packed: Buffer): [start: number, end: number] | undefined {
  for (let at = 0; at < packed.length; at += 2 + packed[at + 1]!) {
    if (LABELS[packed[at]!] === label) return [at, at + 2 + packed[at + 1]!];
  }
  return undefined;
}

/** Reads a log's text into a KeyLog, wherever it is cut. Comments, and labels that are of no use here, are passed over. */
export class KeyLogReader {
  /** Lines that name a secret and do not hold one, and the number of the first. */
  damaged: { count: number; firstLine: number } | undefined;

  readonly #keys: KeyLog;
  #partial = '';
  #lines = 0;

  constructor(keys: KeyLog) {
    this.#keys = keys;
  }

  push(bytes: Buffer): void {
    // Without its zeros, the UTF-16 that PowerShell writes is ASCII. A CR at the very end may yet get its LF.
    const lines = (this.#partial + bytes.toString('latin1').replaceAll('\0', '')).split(/\r*\n|\r(?=[^\r\n])/);
    this.#partial = lines.pop()!.slice(-MAX_LINE_CHARS);
    for (const line of lines) this.#line(line.slice(-MAX_LINE_CHARS));
  }

  end(): void {
    this.#line(this.#partial);
    this.#partial = '';
  }

  #line(line: string): void {
    this.#lines++;
    const label = LABEL.exec(line);
    if (!label || line.slice(0, label.index).trim().startsWith('#')) return;
    const values = VALUES.exec(line.slice(label.index + label[0].length));
    if (!values) (this.damaged ??= { count: 0, firstLine: this.#lines }).count++;
    else
      this.#keys.add(label[0].toUpperCase() as Label, Buffer.from(values[1]!, 'hex'), Buffer.from(values[2]!, 'hex'));
  }
}
