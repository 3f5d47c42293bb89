// Who is at each end of a connection: a recorded service where that can be told, and otherwise an address or a host.
import { formatPlainEndpoint } from '../../model/format.js';
import { plainAddress } from '../../model/addresses.js';
import { isLoopback, type Role } from '../../model/terms.js';
import type { Request } from '../../model/views.js';
import { sql } from '../statements.js';
import type { Reading } from './reading.js';

export interface Ends {
  process: number;
  role: Role;
  /** The server's. */
  address: string | null;
  port: number | null;
  pool: number | null;
  /** Of the record of its other end. */
  farProcess: number | null;
  farRole: Role | null;
}

/** `Ends`, from `connections c` with its other end joined as `far`. */
export const END_COLUMNS = `c.process, c.role, c.server_address AS address, c.server_port AS port, c.pool,
  far.process AS farProcess, far.role AS farRole`;

const MAX_LISTENERS = 200;
const MAX_REMEMBERED = 20_000;

export class Parties {
  readonly #reading: Reading;
  readonly #origins = new Map<string, string | undefined>();
  readonly #listening = new Map<string, string | null>();

  constructor(reading: Reading) {
    this.#reading = reading;
  }

  namesOf(key: number): Pick<Request, 'clientService' | 'serverName'> {
    const query = `SELECT ${END_COLUMNS} FROM connections c LEFT JOIN connections far ON far.id = c.peer WHERE c.key = ?`;
    const ends = sql<Ends>(this.#reading.db, query).get(key)!;
    return { clientService: this.clientService(ends), serverName: this.serverService(ends) ?? this.server(ends) };
  }

  service({ process }: Pick<Ends, 'process'>): string {
    return this.#reading.process({ process }).service;
  }

  clientService(ends: Ends): string | null {
    return this.#serviceAs('client', ends);
  }

  /** A connection that was refused, or that its server never recorded, goes by who listens there. */
  serverService(ends: Ends): string | null {
    return this.#serviceAs('server', ends) ?? remember(this.#listening, dialling(ends), () => this.#listenerAt(ends));
  }

  /** A socket recorded at both ends shows who listens at an address, even one that no listener has, as behind a NAT. */
  learn(ends: Ends): void {
    if (ends.farRole === 'server') remember(this.#listening, dialling(ends), () => this.#serviceAs('server', ends));
  }

  /** `host:port` as its client named it, or else by its address. */
  server({ process, pool, address, port }: Ends): string {
    const query = 'SELECT origin FROM pools WHERE process = ? AND number = ?';
    const read = (): string | undefined => sql<string>(this.#reading.db, query).pluck().get(process, pool);
    const origin = pool === null ? undefined : remember(this.#origins, `${process} ${pool}`, read);
    return origin ?? formatPlainEndpoint({ address, port });
  }

  #serviceAs(role: 'client' | 'server', ends: Ends): string | null {
    if (ends.role === role) return this.service(ends);
    return ends.farRole === role ? this.service({ process: ends.farProcess! }) : null;
  }

  #listenerAt({ process, address, port }: Ends): string | null {
    const query = `SELECT l.address, p.service, p.host FROM listeners l JOIN processes p ON p.key = l.process
      WHERE l.port IS ? AND l.source IN ('node', 'connector') ORDER BY p.started_at DESC LIMIT ${MAX_LISTENERS}`;
    const dialled = address && plainAddress(address);
    if (dialled === null) return null;
    const { host } = this.#reading.process({ process });
    // A loopback address or a socket's path means another thing on each host, and "any address" could be any host's.
    const isLocal = isLoopback({ address: dialled }) || port === null;
    const takes = (listener: { address: string | null; host: string }): boolean =>
      isLocal
        ? listener.host === host && [dialled, '::', '0.0.0.0'].includes(listener.address ?? '')
        : listener.address === dialled;
    type Row = { address: string | null; service: string; host: string };
    return sql<Row>(this.#reading.db, query).all(port).find(takes)?.service ?? null;
  }
}

const dialling = ({ process, address, port }: Ends): string => `${process} ${address} ${port}`;

function remember<T>(known: Map<string, T>, name: string, find: () => T): T {
  if (known.size >= MAX_REMEMBERED) known.clear();
  if (!known.has(name)) known.set(name, find());
  return known.get(name)!;
}
