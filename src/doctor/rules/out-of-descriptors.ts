import { connectError } from '../../model/codes/index.js';
import type { Share } from '../../model/socket.js';
import { descriptorShare } from '../../model/socket-words.js';
import type { Case } from '../../store/index.js';
import { commonest, groupBy, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asOfNote, count, listDistinct, requestSites } from '../words.js';

const CODES = ['EMFILE', 'ENFILE'];

const ranOut = ({ ending }: Case): boolean => CODES.includes(ending?.facts.code ?? '');

export function describeShortage(who: string, descriptors: Share): Omit<Diagnosis, 'cases'> {
  const isOut = descriptors.used >= descriptors.limit;
  return {
    severity: isOut ? 'error' : 'warning',
    summary: [
      `${who} has ${descriptorShare(descriptors)} open.`,
      `${isOut ? 'It' : 'At the limit, it'} cannot accept, connect or open a file (EMFILE).`,
    ],
    fix: `${connectError('EMFILE')!.fix.replace('conntrace open', 'conntrace inspect --pid PID')} "prlimit --pid PID --nofile=N:" raises it with no restart.`,
  };
}

/**
 * For a process whose descriptors a snapshot has counted. Its sockets go on to the rule that can tell why they are so
 * many.
 */
function counted({ all }: Place): Diagnosis[] {
  const short = all.filter(({ transport }) => transport?.descriptors);
  return groupBy(short, ({ process }) => process).map((own) => {
    const told = describeShortage(`A process of ${own[0].service}`, own[0].transport!.descriptors!);
    return { ...told, summary: [...told.summary, asOfNote(own)], cases: own, sharesCases: true };
  });
}

function failed({ role, name, cases }: Place): Diagnosis | undefined {
  const short = cases.filter(ranOut);
  if (short.length === 0) return undefined;
  const code = commonest(short.map(({ ending }) => ending!.facts.code));
  const { meaning, fix } = connectError(code)!;
  const sites = requestSites(short);
  const hidden = listDistinct(short.map(({ ending }) => ending!.facts.reportedAs));
  const opener = role === 'observer' ? ' by the tap' : short[0]!.inProxy ? ' by the proxy' : '';
  const times = tally(short) > 1 ? `, as ${count(short, 'check')} found` : '';
  return {
    severity: 'error',
    summary:
      role === 'server'
        ? [
            `${name} could not accept: ${meaning} (${code})${times}.`,
            'Node closes whoever connects at such a time, with no error or event, so how many clients that cost is not known.',
          ]
        : [
            `${count(short)} to ${name}${sites && `, made at ${sites},`} could not be opened${opener}: ${meaning} (${code}).`,
            hidden && `The name lookup reported that as ${hidden}.`,
          ],
    fix,
    cases: short,
  };
}

export const outOfDescriptors: Rule = {
  needs: [
    { cause: ['out_of_descriptors'] },
    { cause: ['connect_failed'], facts: { code: CODES } },
    { transport: { descriptors: 'present' } },
  ],
  anyProtocol: true,
  check: (place) => [failed(place) ?? [], counted(place)].flat(),
};
