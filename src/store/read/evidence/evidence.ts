import type { StatusCount } from '../../../model/api.js';
import type { Filter } from '../../../model/filter.js';
import { sql } from '../../statements.js';
import type { Reading } from '../reading.js';
import { whereRequest } from '../requests.js';
import { readCases, type Case } from './cases.js';
import { Census, isSecond, type Scope, type Site } from './census.js';
import { Details } from './details.js';
import type { Need } from './needs.js';

/** What the doctor gets of one snapshot of the store. */
export interface Evidence {
  totals: Census['totals'];
  sites: Map<Site, Case[]>;
  details: Details;
  /** Every 5xx in scope, commonest first. */
  errorStatuses: StatusCount[];
  /** Likewise every gRPC status but OK, unless it came with a 5xx. */
  grpcStatuses: StatusCount[];
}

export function gatherEvidence(reading: Reading, scope: Scope, needs: readonly Need[]): Evidence {
  const census = new Census(reading, scope, needs);
  return {
    totals: census.totals,
    sites: readCases(reading, census, scope.until),
    details: new Details(reading),
    errorStatuses: countErrorStatuses(reading, scope),
    grpcStatuses: countStatuses(
      reading,
      scope,
      GRPC_STATUS,
      `e.facts IS NOT NULL AND ${GRPC_STATUS} > 0 AND coalesce(e.status, 0) < 500`,
    ),
  };
}

/** The request that it was made for got a 5xx too, and is the one to count. */
const PASSED_ON = `e.caused_by IS NOT NULL AND EXISTS (SELECT 1 FROM connections f JOIN exchanges x ON x.connection = f.key
  WHERE f.id = e.caused_by AND x.number = e.caused_by_number AND x.status >= 500)`;

const GRPC_STATUS = "e.facts ->> 'grpcStatus'";

export const countErrorStatuses = (reading: Reading, filter: Filter): StatusCount[] =>
  countStatuses(reading, filter, 'e.status', 'e.status >= 500');

function countStatuses(reading: Reading, filter: Filter, status: string, test: string): StatusCount[] {
  const { sql: inScope, values } = whereRequest(reading, filter);
  const second = isSecond(reading, filter);
  const query = `SELECT ${status} AS status, count(*) AS count
    FROM exchanges e INDEXED BY exchanges_in_doubt CROSS JOIN connections c ON c.key = e.connection
    WHERE ${test} AND NOT ${second.sql} AND ${inScope} AND NOT (${filter.port === undefined ? PASSED_ON : '0'})
    GROUP BY 1 ORDER BY count DESC, 1`;
  return sql<StatusCount>(reading.db, query).all(...second.values, ...values);
}
