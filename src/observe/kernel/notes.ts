// What a snapshot could not see, and how to see it.
import { formatCount } from '../../model/format.js';
import type { Handicap } from './namespace.js';
import type { Snapshot } from './snapshot.js';

const HANDICAPS: Record<Handicap, [reason: string, remedy: string]> = {
  no_ss: ['ss is not installed', 'Install iproute2, or use --pid from the host of a container'],
  ss_failed: ['ss failed', 'See what "ss -tanioe" says'],
  no_nsenter: ['The process is in another network namespace, and nsenter is not installed', 'Install util-linux'],
  not_entered: ['The process is in another network namespace, which this user may not enter', 'Run this as root'],
};

const PRIVILEGE = 'Run this as that user, or as root (in a container, with the capability SYS_PTRACE).';

function whyHidden({ pid, denied }: Snapshot, hidden: number): string | undefined {
  if (pid !== undefined && denied) {
    const shown = hidden > 0 ? ` Any socket of the same user is shown, and may be another process's.` : '';
    return `Permission is lacking to see which sockets belong to process ${pid} or its children.${shown} ${PRIVILEGE}`;
  }
  if (hidden === 0) return undefined;
  const whose = `The process behind ${formatCount(hidden, 'socket')} is hidden`;
  // With hidepid, a process that we may not read is not even listed.
  return denied || process.geteuid!() !== 0
    ? `${whose} for lack of permission. ${PRIVILEGE}`
    : `${whose}: it runs outside this PID namespace, as in another container of the pod, or is the kernel itself.`;
}

export function notesOn(snapshot: Snapshot, hidden: number): string[] {
  const { handicap, knowsPorts, sockets, pid } = snapshot;
  const [reason, remedy] = handicap ? HANDICAPS[handicap] : [];
  return [
    whyHidden(snapshot, hidden),
    reason && `${reason}, so this is from /proc, which tells no times, no backlogs and no byte counts. ${remedy}.`,
    !knowsPorts && 'The range of ephemeral ports could not be read, so it is not known whether they run short.',
    sockets.length === 0 &&
      pid === undefined &&
      "A container's sockets are in a network namespace of its own: use --pid.",
  ].filter((note) => typeof note === 'string');
}
