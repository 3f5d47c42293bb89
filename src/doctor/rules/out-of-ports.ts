import { formatNumber } from '../../model/format.js';
import { portShare } from '../../model/socket-words.js';
import type { Case } from '../../store/index.js';
import { groupBy, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { agree, asOfNote } from '../words.js';

/** All programs draw on the same ports, and one that has less than this of them is only a bystander. */
const NOTABLE_SHARE = 0.1;

const isClosed = ({ stay }: Case): boolean => stay?.state === 'lingering';

function describe(name: string, holding: readonly Case[]): Diagnosis | undefined {
  const [{ client, transport, service }] = holding as [Case];
  const ports = transport!.ports!;
  if (tally(holding) < ports.used * NOTABLE_SHARE) return undefined;
  const closed = holding.every(isClosed);
  const many = `${formatNumber(tally(holding))} of them ${agree(holding, 'is', 'are')}`;
  return {
    severity: ports.used >= ports.limit ? 'error' : 'warning',
    summary: [
      `Connections from ${client.address} to ${name} have taken ${portShare(ports)}.`,
      closed ? `${many} closed, and each keeps its port for a minute in TIME_WAIT.` : `${many} held by ${service}.`,
      'With none left, a connect fails with EADDRNOTAVAIL.',
      asOfNote(holding),
    ],
    fix: closed
      ? 'Have the client keep its connections alive and reuse them. Until then, set net.ipv4.tcp_tw_reuse to 1, or widen net.ipv4.ip_local_port_range.'
      : 'Have the client close what it is done with, and cap its pool. If it needs so many, widen net.ipv4.ip_local_port_range, or give the upstream more addresses.',
    cases: holding,
    sharesCases: true,
  };
}

export const outOfPorts: Rule = {
  needs: [{ transport: { ports: 'present' } }],
  knowsBest: 'client',
  anyProtocol: true,
  check: ({ name, cases }: Place) =>
    groupBy(
      cases.filter(({ transport }) => transport?.ports),
      ({ client }) => client.address,
    ).flatMap((holding) => describe(name, holding) ?? []),
};
