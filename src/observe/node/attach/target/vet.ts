// All that must be so before a process is sent SIGUSR1, which ends most programs.
import { basename } from 'node:path';
import { codeOf, ConntraceError } from '../../../../model/errors.js';
import { formatEndpoint } from '../../../../model/format.js';
import { installed } from '../../../../runtime/installation.js';
import { tcpTableOf } from '../../../kernel/proc.js';
import { parseDescriptorLimit } from '../../../kernel/proc-text.js';
import { findInspector, isLoopbackHost, type Inspector } from '../inspector/find.js';
import { canRead, canWrite, isAnother, nearestFolder, seesTheSame } from './access.js';
import { runtimeOf } from './executable.js';
import { isClusterPrimary, isLauncher, programsUnder } from './family.js';
import { Invocation } from './flags.js';
import { birthOf, entriesOf, linkOf, loopsOf, NODE_LOOPS, statusOf, textOf, type Status, type User } from './status.js';

export interface Target {
  pid: number;
  birth: number;
  user: User;
  /** Of Node. */
  version: string;
  /** The inspector, if the process's user has opened it already. Then no signal is needed. */
  inspector: Inspector | undefined;
}

export const GUEST = installed('dist/observe/node/attach/guest.js');

/** Node aborts if it cannot make the inspector's event loop. The recorder needs 24, and the program goes on too. */
const DESCRIPTORS_NEEDED = 64;

const instead = (pid: number): string => `"conntrace inspect --pid ${pid}" explains its sockets without touching it.`;
const RESTART = 'To trace it, restart it under "conntrace run".';

/** Throws a ConntraceError that says why not. `recordingOf` gives the file that a process is traced into. */
export async function vet(pid: number, db: string, recordingOf: (pid: number) => string | undefined): Promise<Target> {
  const status = statusOf(pid);
  if (!status) throw new ConntraceError(`There is no process ${pid}.`);
  const refuse = (reason: string): never => {
    throw new ConntraceError(`Not attaching to process ${pid}. ${reason}`);
  };
  try {
    const birth = birthOf(pid) ?? refuse('It has ended, and its parent has not collected it.');
    checkProcess(pid, status, refuse);
    const version = checkRuntime(pid, status, refuse);
    const file = recordingOf(pid);
    if (file) refuse(`It is already traced, into ${file}.`);
    const invocation = Invocation.of(pid);
    if (isLauncher(invocation))
      refuse(`It is ${invocation.name}, which starts other programs. ${meant(pid) ?? instead(pid)}`);
    checkFlags(pid, invocation, refuse);
    checkSurroundings(pid, status.user, db, refuse);

    const { port } = invocation.inspector;
    const inspector = await findInspector(pid, (listener) => invocation.opensInspector || listener.port === port);
    if (!inspector) checkSignal(pid, status, invocation, refuse);
    return { pid, birth, user: status.user, version, inspector };
  } catch (error) {
    if (codeOf(error) !== 'EACCES' && codeOf(error) !== 'EPERM') throw error;
    return refuse(
      'Linux does not let this user look into it. Run conntrace as root, with the right to trace processes.',
    );
  }
}

type Refuse = (reason: string) => never;

function meant(pid: number): string | undefined {
  const programs = programsUnder(pid);
  if (programs.length === 0) return undefined;
  return `You probably mean ${programs.length === 1 ? 'the Node process' : 'one of the Node processes'} under it: ${programs.join(', ')}.`;
}

function checkProcess(pid: number, { leader, state, user }: Status, refuse: Refuse): void {
  if (leader !== pid) refuse(`It is a thread of process ${leader}.`);
  if (pid === process.pid) refuse('It is this command.');
  if (isAnother(user) && process.geteuid!() !== 0)
    refuse(`It belongs to user ${user.uid}. Run conntrace as that user, or as root.`);
  if (state === 'T') refuse(`It is stopped. "kill -CONT ${pid}" lets it go on.`);
  if (state === 't') refuse('A debugger has stopped it.');
}

function checkRuntime(pid: number, { name }: Status, refuse: Refuse): string {
  const runtime = runtimeOf(pid);
  if (runtime.name !== 'Node')
    return refuse(
      `It is ${runtime.name ?? (basename(linkOf(pid, 'exe')).replace(/ \(deleted\)$/, '') || name)}, not Node. ${meant(pid) ?? instead(pid)}`,
    );
  const { version } = runtime;
  if (!version) return refuse(`Its Node was built without the inspector. ${RESTART}`);
  const [major = 0, minor = 0] = version.split('.').map(Number);
  if (major > 22 || (major === 22 && minor >= 12) || (major === 20 && minor >= 19)) return version;
  return refuse(`It runs Node ${version}, and tracing needs 20.19, or 22.12 or later. ${instead(pid)}`);
}

function checkFlags(pid: number, invocation: Invocation, refuse: Refuse): void {
  const sandbox = invocation.flag(/^--(experimental-)?permission$/);
  if (sandbox)
    refuse(`Node's permission model is on (${sandbox.name}), and forbids what attaching takes. ${instead(pid)}`);
  const noRequire = invocation.flag(/^--no-(experimental-)?require-module$/);
  if (noRequire) refuse(`It was started with ${noRequire.name}, so it cannot load conntrace. ${instead(pid)}`);
  if (invocation.flag(/^--inspect-publish-uid$/)?.value?.includes('http') === false) {
    refuse(`With its --inspect-publish-uid, the inspector could be neither reached nor closed. ${RESTART}`);
  }
}

function checkSurroundings(pid: number, user: User, db: string, refuse: Refuse): void {
  if (linkOf(pid, 'ns/net') !== linkOf('self', 'ns/net')) {
    refuse(
      'It is in another network namespace, where its inspector cannot be reached. ' +
        `Run conntrace in its container, or under "nsenter --target ${pid} --net". ${instead(pid)}`,
    );
  }
  const apart = 'It has another mount namespace or root, and does not see';
  if (!seesTheSame(pid, GUEST))
    refuse(`${apart} this conntrace. Install conntrace in its container, and run it there. ${instead(pid)}`);
  if (!seesTheSame(pid, nearestFolder(db)))
    refuse(`${apart} the folder of ${db}. Name a file that it does see with --db.`);
  if (!canRead(user, GUEST))
    refuse(`As user ${user.uid}, it cannot read ${GUEST}. Install conntrace where that user can.`);
  if (!canWrite(pid, user, db))
    refuse(`As user ${user.uid}, it cannot write ${db}. Name a file that it can with --db.`);

  const limit = parseDescriptorLimit(textOf(pid, 'limits')) ?? Infinity;
  const free = limit - entriesOf(pid, 'fd').length;
  if (free < DESCRIPTORS_NEEDED) {
    refuse(
      `It has ${Math.max(0, free)} of its ${limit} descriptors left, and Node aborts if the inspector gets none. ` +
        `"prlimit --pid ${pid} --nofile=${limit + 1024}" makes room. ${instead(pid)}`,
    );
  }
}

function checkSignal(pid: number, { catchesSignal }: Status, invocation: Invocation, refuse: Refuse): void {
  if (invocation.flag(/^--disable-sigusr1$/)) refuse(`It was started with --disable-sigusr1. ${RESTART}`);
  const reports = invocation.flag(/^--report-on-signal$/) && invocation.flag(/^--report-signal$/);
  const taken = [invocation.flag(/^--heapsnapshot-signal$/), reports].find((flag) => flag?.value === 'SIGUSR1');
  if (taken) refuse(`Its ${taken.name} has taken SIGUSR1, which would not start the inspector. ${RESTART}`);
  if (!catchesSignal || loopsOf(pid).length < NODE_LOOPS) {
    refuse(
      'It does not catch SIGUSR1 as Node does, so that could end it. It is still starting, has turned the signal off, ' +
        `or has had a handler of its own for it. ${instead(pid)}`,
    );
  }
  if (isClusterPrimary(pid)) {
    refuse(`It is a cluster's primary, which would open the inspector of every worker. ${meant(pid) ?? instead(pid)}`);
  }
  const { host, port } = invocation.inspector;
  if (!isLoopbackHost(host)) {
    refuse(
      `Its inspector would listen on ${host}, beyond loopback, where anyone who reaches it could run code. ${instead(pid)}`,
    );
  }
  const clashes = (address: string): boolean =>
    [host.replace('localhost', '127.0.0.1'), '0.0.0.0', '::'].includes(address);
  if (
    port &&
    tcpTableOf(pid).some(({ state, local }) => state === 'LISTEN' && local.port === port && clashes(local.address))
  ) {
    refuse(
      `Its inspector's port, ${formatEndpoint({ address: host, port })}, is taken. ` +
        `"conntrace inspect --port ${port}" shows by whom.`,
    );
  }
}
