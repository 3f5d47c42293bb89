import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { Command, type OptionValues } from 'commander';
import { planLaunch, Witness } from '../../observe/node/launch/index.js';
import { addRecorderFlags, environmentFrom, settingsFrom } from '../flags.js';
import { inheritedDescriptors } from '../run/descriptors.js';
import { exitAs, runToExit, type Exit } from '../run/program.js';
import { watchForSilence } from '../run/silence.js';
import { startDashboardFor } from '../serving.js';
import { note } from '../terminal.js';

export const command: Command = addRecorderFlags(new Command('run'))
  .summary('record an unmodified Node program')
  .description('Runs a command, and records the connections of every Node process that it starts.')
  .usage('[options] -- <command> [args...]')
  .argument('<command>', 'such as node, npm or npx')
  .argument('[args...]', 'its arguments')
  .passThroughOptions()
  .action(async (program: string, args: string[], options: OptionValues) => {
    const descriptors = inheritedDescriptors();
    const settings = settingsFrom(options);
    const db = resolve(settings.db);
    const dashboard = await startDashboardFor(db, settings.dashboard);
    if (dashboard) note(`conntrace: the dashboard is at ${dashboard.url}`);
    const env = environmentFrom({ ...options, db });
    exitAs(await runTraced([program, ...args], env, descriptors).finally(() => dashboard?.close()));
  });

async function runTraced(command: string[], env: NodeJS.ProcessEnv, descriptors: number[]): Promise<Exit> {
  const { nodeOptions, obstacle, unheard } = planLaunch({ command, env });
  if (obstacle) note(`conntrace: not tracing this program. ${obstacle}`);
  const witness = unheard ? undefined : Witness.open();
  try {
    const reportSilence = witness && watchForSilence(witness, command[0]!, env.CONNTRACE_DB!);
    const since = Date.now();
    const exit = await runToExit(command, { ...env, ...witness?.env, NODE_OPTIONS: nodeOptions }, descriptors);
    if (exit.code !== 0) await recordEnd(env.CONNTRACE_DB!, exit, since);
    await reportSilence?.();
    return exit;
  } finally {
    witness?.close();
  }
}

async function recordEnd(db: string, exit: Exit, since: number): Promise<void> {
  const at = Date.now();
  try {
    if (existsSync(db)) (await import('../../store/write/index.js')).noteChildEnd(db, { ...exit, since, at });
  } catch {
    // The command must end as its program did. Queries still see that the process is gone.
  }
}
