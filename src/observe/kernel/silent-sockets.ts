import { closerOf } from '../../lifecycle/index.js';
import type { ConnectionRecord } from '../../model/records.js';
import type { SnapshotRecords } from '../../model/snapshot.js';
import type { Endpoint, Side } from '../../model/terms.js';
import type { AlreadyOpen } from '../capture/index.js';
import type { Snapshot } from './snapshot.js';

const keyOf = (client: Endpoint, server: Endpoint): string =>
  `${client.address} ${client.port} ${server.address} ${server.port}`;

/** The connections of a snapshot of which a capture has seen nothing yet. Each has one record for each end that is here. */
export class SilentSockets implements AlreadyOpen {
  readonly #at: number;
  readonly #silent = new Map<string, ConnectionRecord[]>();
  #spoken: string[] = [];

  constructor({ at, processes }: SnapshotRecords) {
    this.#at = at;
    for (const record of processes.flatMap(({ connections }) => connections)) {
      const key = keyOf(record.client, record.server);
      if (!this.#silent.get(key)?.push(record)) this.#silent.set(key, [record]);
    }
  }

  find(from: Endpoint, to: Endpoint, time: number): ReturnType<AlreadyOpen['find']> {
    const fromClient = this.#silent.get(keyOf(from, to));
    const [record] = fromClient ?? this.#silent.get(keyOf(to, from)) ?? [];
    if (!record) return undefined;
    // The capture began first, so an earlier packet may itself be that FIN, or come before it.
    const finished = time > this.#at ? closerOf(record.transport!.kernel!.state, record.role as Side) : undefined;
    return { from: fromClient ? 'client' : 'server', finished };
  }

  recorded(client: Endpoint, server: Endpoint): void {
    const key = keyOf(client, server);
    for (const { id } of this.#silent.get(key) ?? []) this.#spoken.push(id);
    this.#silent.delete(key);
  }

  /** The ids of the records whose place the capture has taken since the last call. */
  takeSpoken(): string[] {
    const spoken = this.#spoken;
    this.#spoken = [];
    return spoken;
  }

  get ids(): string[] {
    return [...this.#silent.values()].flat().map(({ id }) => id);
  }

  /** What a later snapshot says of those that are still silent. */
  within(later: Snapshot): Snapshot {
    const sockets = later.sockets.filter(({ role, socket: { local, peer } }) =>
      this.#silent.has(role === 'server' ? keyOf(peer, local) : keyOf(local, peer)),
    );
    return { ...later, sockets };
  }
}
