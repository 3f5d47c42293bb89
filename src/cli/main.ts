#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { codeOf, ConntraceError, messageOf, UsageError } from '../model/errors.js';
import { reworded, watchForSlips } from './slips.js';
import { note } from './terminal.js';

const GROUPS = {
  'Record:': ['demo', 'run', 'tap', 'proxy', 'import'],
  'Right now, with no restart:': ['inspect', 'attach', 'watch'],
  'Ask:': ['open', 'list', 'requests', 'top', 'show', 'doctor', 'dashboard', 'export'],
};

const EXAMPLES = `
Examples:
  conntrace demo                    see it work, with nothing to set up
  conntrace run -- node app.js      record an unmodified Node program
  conntrace open                    why is each connection still open?
  conntrace list                    who closed each, and why?
  conntrace requests --status 502   why did these fail?
  conntrace top --group client      who has the most connections?
  conntrace doctor                  what should I change?`;

async function buildProgram(wanted: string | undefined): Promise<Command> {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const { version, description } = JSON.parse(manifest) as { version: string; description: string };
  const program: Command = new Command('conntrace')
    .description(description)
    .version(version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: (text, write) => write(reworded(text, program).replace(/^error:/, 'conntrace:')) })
    .addHelpText('after', EXAMPLES);

  // Only the command that was asked for is loaded, so that a query does not pay for the servers.
  const known = Object.values(GROUPS)
    .flat()
    .includes(wanted ?? '');
  for (const [group, names] of Object.entries(GROUPS)) {
    for (const name of names.filter((each) => !known || each === wanted)) {
      const { command } = (await import(`./commands/${name}.js`)) as { command: Command };
      command.copyInheritedSettings(program).helpGroup(group);
      watchForSlips(command, process.argv);
      program.addCommand(command.showHelpAfterError(`See "conntrace ${name} --help".`));
    }
  }
  return program;
}

function exitCodeFor(error: unknown): number {
  // Commander has already said what was wrong.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  if (codeOf(error)?.startsWith('SQLITE_')) note(`conntrace: the recording cannot be read: ${messageOf(error)}`);
  else if (error instanceof ConntraceError) note(`conntrace: ${error.message}`);
  else console.error(error);
  return error instanceof UsageError ? 2 : 1;
}

try {
  await (await buildProgram(process.argv[2])).parseAsync();
} catch (error) {
  process.exitCode = exitCodeFor(error);
}
