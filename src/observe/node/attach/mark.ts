// How any copy of conntrace can tell that a process is traced, and into which file.

const FILE = Symbol.for('conntrace.file');

export const tracedInto = (): string | undefined => Reflect.get(process, FILE) as string | undefined;

/** Returns how to take the mark off. */
export function markTraced(db: string): () => void {
  Object.defineProperty(process, FILE, { value: db, configurable: true });
  return () => void Reflect.deleteProperty(process, FILE);
}
