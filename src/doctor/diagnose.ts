import { DEFAULT_STUCK_AFTER_MS } from '../lifecycle/index.js';
import type { Checked, Findings } from '../model/api.js';
import type { Filter } from '../model/filter.js';
import { printable } from '../model/format.js';
import { grpcStatusName } from '../model/grpc.js';
import { isRaw } from '../model/protocols.js';
import { markSampled } from '../model/samples.js';
import type { Role } from '../model/terms.js';
import { SEVERITIES, type Finding } from '../model/views.js';
import { type Case, type Evidence, type Store } from '../store/index.js';
import { FAILURE_NEEDS, findFailures, Ledger, meetsAny, tallyFailures } from './failures.js';
import { limitOrigin } from './limit-origin.js';
import { sum, tally } from './measure.js';
import type { Diagnosis, Place, Rule } from './rule.js';
import { RULES } from './rules/index.js';
import { isHttp2 } from './streams.js';
import { repeatsTwin, yieldsToTwin } from './twins.js';
import { unexplainedAmong } from './unexplained.js';
import { lastUseOf, whereabouts } from './whereabouts.js';
import { knockOn, nameOfPlace, sentences } from './words.js';

const MAX_EXAMPLES = 5;

export interface DiagnoseOptions extends Pick<Filter, 'since' | 'until' | 'service' | 'port'> {
  /** How long something must linger to count as stuck. */
  stuckAfterMs?: number;
}

export type Report = Omit<Findings, 'at'>;

/** What stays the same of a place from rule to rule. */
type Ground = Omit<Place, 'unclaimed' | 'cases' | 'failures'> & { service: string };

export function diagnose(
  store: Pick<Store, 'examine' | 'samples'>,
  options: DiagnoseOptions = {},
  rules: Record<string, Rule> = RULES,
): Report {
  const scope = { ...options, stuckAfterMs: options.stuckAfterMs ?? DEFAULT_STUCK_AFTER_MS };
  const needs = [...FAILURE_NEEDS, ...Object.values(rules).flatMap((rule) => rule.needs)];
  return store.examine(scope, needs, (evidence) => {
    const grounds = groundsOf(evidence, scope.stuckAfterMs);
    const everything = grounds.flatMap(({ all }) => all);
    // Only a port can leave out one side of a proxy, or of a service that calls another.
    const { failures, cancelled } = findFailures(everything, evidence.details, scope, scope.port === undefined);
    const hearing = new Hearing(grounds, new Ledger(failures));
    const findings = Object.entries(rules).flatMap(([name, rule]) => hearing.apply(name, rule));

    const partial = store.samples().filter(({ service }) => grounds.some((ground) => ground.service === service));
    const sampledKinds = [...new Set(everything.map(({ kind }) => kind!))].filter(
      ({ keys, count }) => keys.length < count,
    );
    const checked: Checked = {
      partial,
      ...evidence.totals,
      ...(everything.some(({ source }) => source === 'kernel') && { fromSnapshots: true }),
      rules: Object.keys(rules),
      sampled: Object.keys(rules).filter((name) =>
        rules[name]!.needs.some((need) => sampledKinds.some((kind) => kind.meets(need))),
      ),
    };
    return {
      findings: findings.map((finding) => markSampled(finding, partial)).sort(worstFirst),
      unexplained: unexplainedAmong(hearing.unclaimed(everything)),
      requests: {
        failed: sum(findings.map(({ failedRequests }) => failedRequests)),
        errorStatuses: evidence.errorStatuses,
        grpcStatuses: evidence.grpcStatuses.map((each) => ({ ...each, name: grpcStatusName(each.status) })),
        cancelled: tally(cancelled.filter((one) => !hearing.isInError(one))),
      },
      checked,
    };
  });
}

const groundsOf = ({ sites, details }: Evidence, stuckAfterMs: number): Ground[] =>
  Array.from(sites, ([site, all]) => {
    const newest = all.at(-1)!;
    // Requests that two captures both recorded. From a sample this is an estimate, and it cannot be over half of all.
    const twice = sum(
      all.filter(yieldsToTwin).map(({ weight, requests, far }) => weight * Math.min(requests, far!.requests)),
    );
    return {
      ...site,
      requests: Math.round(site.requests - Math.min(twice, site.requests / 2)),
      role: newest.role,
      name: nameOfPlace(all, details),
      all,
      details,
      stuckAfterMs,
    };
  });

/**
 * Our proxy closed this connection for what happened on its other side. An upstream that had not answered is still
 * judged.
 */
const isEcho = ({ ending }: Case): boolean =>
  ending?.facts.connection !== undefined && ending.state !== 'awaiting_response';

const HEARD_IN_ORDER: Record<'server' | 'client', readonly Role[]> = {
  server: ['server', 'client', 'observer'],
  client: ['client', 'server', 'observer'],
};

/** A case for each kind that is found at either end. Needs are met by kinds, so these few show whether any case meets one. */
function specimensOf(cases: readonly Case[]): Case[] {
  const byKind = new Map<Case['kind'], Case>();
  for (const one of cases) byKind.set(one.kind, one).set(one.far?.kind, one);
  return [...byKind.values()];
}

/** Puts the places to one rule after another. A socket, and a failed request, go to the first that explains them. */
class Hearing {
  readonly #grounds: readonly Ground[];
  readonly #ledger: Ledger;
  readonly #httpOnly: ReadonlyMap<Ground, Ground>;
  readonly #specimens: ReadonlyMap<Ground, readonly Case[]>;
  /** By service. */
  readonly #lastUse = new Map<string, number>();
  readonly #repeats: ReadonlySet<Case>;
  /** The plain socket at the other end of each record that has one, and so has no `far`. */
  readonly #rawEnds = new Map<Case, Case>();
  readonly #claimed = new Set<Case>();
  readonly #inError = new Set<Case | undefined>();

  constructor(grounds: readonly Ground[], ledger: Ledger) {
    this.#grounds = grounds;
    this.#httpOnly = new Map(grounds.map((each) => [each, { ...each, all: each.all.filter((one) => !isRaw(one)) }]));
    this.#specimens = new Map(grounds.map((each) => [each, specimensOf(each.all)]));
    this.#repeats = new Set(grounds.flatMap(({ all }) => all.filter(repeatsTwin)));
    for (const { all } of grounds)
      for (const one of all) if (one.far && !one.far.far && isRaw(one)) this.#rawEnds.set(one.far, one);
    this.#ledger = ledger;
    for (const { service, all } of grounds)
      this.#lastUse.set(service, Math.max(lastUseOf(all), this.#lastUse.get(service) ?? 0));
  }

  unclaimed(cases: readonly Case[]): Case[] {
    return cases.filter((one) => !this.#claimed.has(one) && !isEcho(one));
  }

  /** Where an error explains why a client left, that was not its choice. */
  isInError(one: Case): boolean {
    return this.#inError.has(one);
  }

  apply(name: string, rule: Rule): Finding[] {
    const order = HEARD_IN_ORDER[rule.knowsBest ?? 'server'];
    const grounds = this.#grounds.toSorted((a, b) => order.indexOf(a.role) - order.indexOf(b.role));
    const isNeeded = meetsAny(rule.needs);
    const claimedBefore = this.#claimed.size;
    // A finding that leaves its cases to later rules is still not told twice, once from each end.
    const told = new Set<Case | undefined>();
    const findings = grounds.flatMap((whole) => {
      if (!this.#specimens.get(whole)!.some(isNeeded)) return [];
      const ground = rule.anyProtocol ? whole : this.#httpOnly.get(whole)!;
      const needed = ground.all.filter((one) => isNeeded(one) && !told.has(one));
      const [cases, failures] = [this.unclaimed(this.#once(needed)), this.#ledger.open(needed)];
      if (cases.length + failures.length === 0) return [];
      const all = this.#once(ground.all);
      const unclaimed = this.unclaimed(all);
      const diagnoses = [rule.check({ ...ground, all, unclaimed, cases, failures }) ?? []].flat();
      for (const diagnosis of diagnoses) {
        for (const one of diagnosis.cases) {
          // A rule for HTTP alone has not heard the plain socket, which may have a fault of its own.
          const raw = rule.anyProtocol ? this.#rawEnds.get(one) : undefined;
          if (diagnosis.sharesCases) told.add(one.far ?? raw);
          else if (raw) this.#claimed.add(raw);
        }
      }
      return diagnoses.map((diagnosis) => this.#accept(name, ground, diagnosis));
    });
    if (rule.ofStreams) {
      for (const one of [...this.#claimed].slice(claimedBefore))
        if (one.open && isHttp2(one)) this.#claimed.delete(one);
    }
    return findings;
  }

  #once(cases: readonly Case[]): readonly Case[] {
    return this.#repeats.size === 0 ? cases : cases.filter((one) => !this.#repeats.has(one));
  }

  #accept(rule: string, { service, role, details }: Ground, diagnosis: Diagnosis): Finding {
    const { cases, severity, explains = ({ last }) => last && severity === 'error' } = diagnosis;
    const failures = this.#ledger.settle(cases, explains);
    const linked = this.#ledger.linkedTo(failures);
    for (const one of [
      ...(diagnosis.sharesCases ? [] : cases),
      ...linked.flatMap(({ one, last }) => (last ? one : [])),
    ]) {
      this.#claimed.add(one);
      if (one.far) this.#claimed.add(one.far);
    }
    if (severity === 'error') for (const one of cases) this.#inError.add(one).add(one.far);
    return {
      rule,
      severity: severity === 'warning' && failures.some(({ recovered }) => !recovered) ? 'error' : severity,
      summary: printable(sentences([...diagnosis.summary, knockOn(linked, details)])),
      fix: printable(sentences([diagnosis.fix, limitOrigin(diagnosis)])),
      connections: examples(cases),
      count: tally(cases),
      failedRequests: tallyFailures(failures),
      service,
      role,
      ...whereabouts(diagnosis, failures, this.#lastUse.get(service)!, details),
    };
  }
}

const examples = (cases: readonly Case[]): string[] =>
  cases
    .toSorted((a, b) => b.asOf - a.asOf || a.openedAt - b.openedAt)
    .slice(0, MAX_EXAMPLES)
    .map(({ id }) => id);

const worstFirst = (a: Finding, b: Finding): number =>
  SEVERITIES.indexOf(b.severity) - SEVERITIES.indexOf(a.severity) || b.count - a.count;
