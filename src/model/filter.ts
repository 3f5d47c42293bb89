import type { CloseCause, Closer, Endpoint, Outcome, Role, Source, WaitingState } from './terms.js';

export type OneOrMore<T> = T | readonly T[];

export const listOf = <T>(values: OneOrMore<T>): readonly T[] => (Array.isArray(values) ? values : [values as T]);

export interface StatusRange {
  from: number;
  to: number;
}

export interface Sought {
  text: string;
  /** Set where the text can also be read as an address or a port. */
  endpoint?: Endpoint;
}

/** Which connections a query wants. All given fields must hold; within a list, any value may. */
export interface Filter {
  cause?: readonly CloseCause[];
  by?: readonly Closer[];
  role?: readonly Role[];
  source?: readonly Source[];
  state?: readonly ('open' | 'closed' | WaitingState)[];
  /** A name, or failing that names with commas between. Case counts only where it tells two services apart. */
  service?: string;
  /** At either end. */
  port?: OneOrMore<number>;
  /** An address, with or without its port. A server also goes by the name that its client was given. */
  client?: OneOrMore<Endpoint>;
  server?: OneOrMore<Endpoint>;
  protocol?: readonly string[];
  /** Some exchange has this route, such as `/users/:id`. One that has no route goes by its path. */
  route?: OneOrMore<string>;
  /** Some exchange's path contains this text. Text with a parameter, such as `/users/:id`, also counts as a route. */
  path?: OneOrMore<string>;
  /** Some exchange's status lies in this range. `route`, `path` and `status` all go for the same exchange. */
  status?: OneOrMore<StatusRange>;
  /** It was open at some moment in this span of epoch milliseconds. */
  since?: number;
  until?: number;
  /** It closed before this. With `since`, it closed within that span. */
  closedBefore?: number;
  /** It closed after idling for a time in this range; `to` is exclusive. */
  idleMs?: { from: number; to: number };
  /** It did, or did not, carry more than one request. */
  reused?: boolean;
  /** A connection id, the start of one, or a trace id. */
  search?: string;
  /** Whatever a person may have at hand: part of a service's name or of a path, an address at either end, or an id. */
  find?: Sought;
  /** It was opened, or one of its requests was made, at this `file:line`. */
  site?: OneOrMore<string>;
  /** Its other end was, or was not, recorded too. */
  paired?: boolean;
}

/** Which requests a query wants. `since` and `until` go by the request's own time. */
export interface RequestFilter extends Filter {
  failed?: boolean;
  outcome?: readonly Outcome[];
  slowerThanMs?: number;
  /** A request that matches at both ends of its connection is given once. */
  once?: boolean;
}

/** A segment of a route that varies, as Express, Fastify, Spring or Flask writes it. */
export const ROUTE_PARAMETER: RegExp = /(?<=\/)(?::\w+|\{\w+\}|<[\w:]+>)(?=\/|$)/g;
