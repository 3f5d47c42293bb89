// Slips that any command's flags are open to, and that the parser would pass over in silence.
import type { Command, Option } from 'commander';
import { UsageError } from '../model/errors.js';
import { echo } from '../model/secrets.js';
import { missingUnit } from '../model/values.js';
import { RECORDER_OPTIONS } from '../recorder/options.js';
import { note } from './terminal.js';

/** `words` is the command line. */
export function watchForSlips(command: Command, words: readonly string[]): void {
  const flags = new Set(['--', ...command.options.map(({ long }) => long)]);
  for (const option of command.options.filter(({ required }) => required)) {
    const values = new Set<string>();
    command.on(`option:${option.name()}`, (value: string) => {
      // As when a shell variable was empty.
      if (flags.has(value) && !words.includes(`${option.long}=${value}`)) {
        throw new UsageError(`${option.long} needs a value, and is followed by ${value}`);
      }
      values.add(value);
    });
    command.hook('preAction', () => {
      for (const caution of cautionsAbout(option, [...values])) note(`conntrace: ${caution}`);
    });
  }
}

function* cautionsAbout(option: Option, values: string[]): Generator<string> {
  if (values.length > 1 && !option.parseArg) yield `${option.long} takes one value, so only the last counts.`;
  // The recorder gives its own cautions for its options, which may also come from variables.
  if (!/<(duration|time)>/.test(option.flags) || option.attributeName() in RECORDER_OPTIONS) return;
  const caution = missingUnit(values.at(-1) ?? '', option.long!);
  if (caution) yield caution;
}

/** Commander repeats a word that it does not know, which may be `--token=...` or a URL with a password. */
export function reworded(error: string, program: Command): string {
  return error.replace(/(unknown (?:option|command)) '(.*)'/s, (_, what: string, word: string) => {
    const flag = program.commands.flatMap(({ options }) => options).find(({ long }) => word.startsWith(`${long}=`));
    return flag?.isBoolean()
      ? `${flag.long} takes no value: give it alone, or leave it out`
      : `${what} '${echo(word)}'`;
  });
}
