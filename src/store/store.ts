import type { ConnectionPage, JoinedTimeline, Overview, RequestPage, StatusCount } from '../model/api.js';
import type { Highlights } from '../model/chain.js';
import type { Filter, RequestFilter } from '../model/filter.js';
import type { ServiceMap, Top } from '../model/groups.js';
import type { Owners } from '../model/imported.js';
import type { EventRecord, ExchangeRecord } from '../model/records.js';
import { stallPhrase } from '../model/stall.js';
import type { Connection, Loss, Request, Sample, Timeline } from '../model/views.js';
import { openForReading, type Access } from './file/access.js';
import type { Scope as DoctorScope } from './read/evidence/census.js';
import { countErrorStatuses, gatherEvidence, type Evidence } from './read/evidence/evidence.js';
import type { Need } from './read/evidence/needs.js';
import { Follower } from './read/follow.js';
import { readHighlights } from './read/highlights.js';
import { readJoinedTimeline } from './read/joined.js';
import { listConnections, lookUp, requestOfTrace, type ListOptions } from './read/list.js';
import { readLosses, readSamples } from './read/losses.js';
import { readActivity, readOverview, type Activity, type Scope } from './read/overview.js';
import { readOwners } from './read/owners.js';
import { readPage, type Effort } from './read/page.js';
import { readQueues } from './read/queues.js';
import { read } from './read/reading.js';
import { readRequestPage } from './read/request-page.js';
import { listRequests, type RequestOptions } from './read/requests.js';
import { hasMatch, openingTimes, sampleValues, type Sampled } from './read/sample.js';
import { scanConnections, scanEvents, scanExchanges, type StoredConnection } from './read/scan.js';
import { readTimeline, type TimelineOptions } from './read/timeline.js';
import type { Budget } from './read/totals/budget.js';
import { readMap } from './read/totals/map.js';
import { readTop, type TopOptions } from './read/totals/top.js';
import type { Database } from './sqlite/index.js';

/** A loss that is the file's, and no process's. */
const NOBODYS = { service: '', pid: 0, records: 0, spans: 0 };

/** A recording, open for queries. */
export class Store {
  readonly #access: Access;
  readonly #db: Database;

  constructor(readonly file: string) {
    this.#access = openForReading(file);
    this.#db = this.#access.db;
  }

  /** Whether the file must be opened again to see what is at its path. */
  get isStale(): boolean {
    return this.#access.isStale();
  }

  list(filter: Filter, options: ListOptions): Connection[] {
    return listConnections(this.#db, filter, options);
  }

  /** As `list`, but the search is bounded as well as the answer. */
  page(filter: Filter, options: ListOptions, effort?: Effort): ConnectionPage {
    return readPage(this.#db, filter, options, effort);
  }

  /** The newest `backlog` matches, oldest first, and a follower of what comes after them. */
  follow(filter: Filter, backlog: number): { past: Connection[]; follower: Follower } {
    // One snapshot for both, so that nothing falls between them.
    return read(this.#db, () => ({
      past: this.list(filter, { limit: backlog }).reverse(),
      follower: new Follower(this.#db, filter),
    }));
  }

  /** A follower of this store that goes on from where `follower`, of an earlier one, has come to. */
  resume(follower: Follower): Follower {
    return follower.movedTo(this.#db);
  }

  requests(filter: RequestFilter, options: RequestOptions): Request[] {
    return listRequests(this.#db, filter, options);
  }

  /** As `requests`, but the search is bounded as well as the answer. */
  requestPage(filter: RequestFilter, options: { limit: number; after?: string }, effort?: Effort): RequestPage {
    return readRequestPage(this.#db, filter, options, effort);
  }

  /** How many requests got each 5xx, commonest first. */
  errorStatuses(filter: Filter): StatusCount[] {
    return read(this.#db, (reading) => countErrorStatuses(reading, filter));
  }

  top(filter: Filter, options: TopOptions): Top {
    return readTop(this.#db, filter, options);
  }

  map(scope: Filter, budget: Budget): ServiceMap {
    return readMap(this.#db, scope, budget);
  }

  /** The ids that `text` could mean: an id, the start of one, or a trace id. */
  lookUp(text: string, limit: number): string[] {
    return lookUp(this.#db, text, limit);
  }

  /** Undefined where a short search could not tell. */
  hasMatch(filter: Filter): boolean | undefined {
    return hasMatch(this.#db, filter);
  }

  /** The values that the newest connections have for one filter, the commonest first. */
  sample(name: Sampled, among: Pick<Filter, 'state'> = {}): string[] {
    return sampleValues(this.#db, name, among);
  }

  /** When the first and the last connection opened. */
  openingTimes(): [number, number] | undefined {
    return openingTimes(this.#db);
  }

  /** The number of the request on that connection to which `text` belongs, if it is a request's trace id. */
  requestOfTrace(id: string, text: string): number | undefined {
    return requestOfTrace(this.#db, id, text);
  }

  timeline(id: string, options?: TimelineOptions): Timeline | undefined {
    return readTimeline(this.#db, id, options);
  }

  joinedTimeline(id: string, options: TimelineOptions): JoinedTimeline | undefined {
    return readJoinedTimeline(this.#db, id, options);
  }

  highlights(id: string, request?: number): Highlights | undefined {
    return readHighlights(this.#db, id, request);
  }

  overview(scope: Scope, budget?: Budget): Overview {
    return readOverview(this.#db, scope, budget);
  }

  activity(): Activity {
    return readActivity(this.#db);
  }

  /** A sentence for each process whose event loop stands still. */
  stalls(): string[] {
    return read(this.#db, (reading) => reading.stalledProcesses()).map(
      ({ process: { service, pid }, stall }) =>
        `The event loop of ${service} (process ${pid}) has been ${stallPhrase(stall)}.`,
    );
  }

  /** A sentence for each pool in which requests wait for a connection. */
  queues(): string[] {
    return readQueues(this.#db);
  }

  losses(): Loss[] {
    const doubts = this.#access.doubts().map((explanation) => ({ ...NOBODYS, explanation }));
    return [...doubts, ...readLosses(this.#db)];
  }

  /** The services of which only some records were imported. */
  samples(): Sample[] {
    return readSamples(this.#db);
  }

  scanConnections(filter: Filter): Generator<StoredConnection> {
    return scanConnections(this.#db, filter);
  }

  ownersOf({ key }: StoredConnection): Owners {
    return readOwners(this.#db, key);
  }

  scanExchanges(connection: StoredConnection): Generator<ExchangeRecord> {
    return scanExchanges(this.#db, connection);
  }

  scanEvents(connection: StoredConnection): Generator<EventRecord> {
    return scanEvents(this.#db, connection);
  }

  /** Lends the doctor one snapshot of the file. */
  examine<T>(scope: DoctorScope, needs: readonly Need[], judge: (evidence: Evidence) => T): T {
    return read(this.#db, (reading) => judge(gatherEvidence(reading, scope, needs)));
  }

  close(): void {
    this.#access.close();
  }
}

export const openStore = (file: string): Store => new Store(file);

export async function withStore<T>(file: string, use: (store: Store) => T | Promise<T>): Promise<T> {
  const store = openStore(file);
  try {
    return await use(store);
  } finally {
    store.close();
  }
}
