// A Bloom filter of the three-character runs in a connection's paths. A search for text reads the exchanges of only those
// connections whose filter has all of the text's bits, where it would otherwise read every exchange in the file.
// Stored filters depend on this hash, so it cannot change without a migration.

export const PATH_COLUMNS = ['paths_0', 'paths_1', 'paths_2', 'paths_3'] as const;

/** Two halves make a column's 48 bits, which a number holds exactly and SQLite stores in six bytes. */
const HALF_BITS = 24;
const halves = new Int32Array(PATH_COLUMNS.length * 2);

/** A value for each of `PATH_COLUMNS`. */
export function pathBits(...groups: (readonly { path: string | null }[])[]): number[] {
  halves.fill(0);
  let previous: string | null = null;
  for (const group of groups) {
    for (const { path } of group) {
      if (path !== null && path !== previous) add(path);
      previous = path;
    }
  }
  return PATH_COLUMNS.map((_, column) => halves[column * 2]! * 2 ** HALF_BITS + halves[column * 2 + 1]!);
}

function add(path: string): void {
  for (let at = 2; at < path.length; at++) {
    const run = (path.charCodeAt(at - 2) << 16) ^ (path.charCodeAt(at - 1) << 8) ^ path.charCodeAt(at);
    const hash = Math.imul(run, 0x9e3779b1);
    halves[hash >>> 29]! |= 1 << (((hash >>> 16) & 0x1fff) % HALF_BITS);
  }
}
