// What to tell a user whose options are valid, but may not mean what was meant.
import { formatDuration } from '../model/format.js';
import { plainly } from '../model/nearest.js';
import { bareNumber, missingUnit } from '../model/values.js';
import { isDoubtfulAge, RECORDER_OPTIONS, variableOf, variableText, type RecorderOptions } from './options.js';

const OPTIONS = Object.keys(RECORDER_OPTIONS) as (keyof RecorderOptions)[];
/** A bare `maxAge` below this was probably meant in seconds, as Cache-Control's max-age is. */
const SHORT_AGE_MS = 3_600_000;

/** Takes the arguments of `resolveOptions`, once that has accepted them. */
export function cautionsAbout(
  given: RecorderOptions,
  env: NodeJS.ProcessEnv,
  spell: (option: string) => string = (option) => option,
): string[] {
  const cautions = OPTIONS.filter((option) => RECORDER_OPTIONS[option].argument === 'duration').map((option) => {
    const value = (given[option] as string | number | undefined) ?? variableText(env, variableOf(option));
    if (value === undefined) return undefined;
    const name = given[option] === undefined ? variableOf(option) : spell(option);
    if (option === 'maxAge' && isDoubtfulAge(String(value))) return aboutAge(String(value).trim(), name);
    // A number given in code is milliseconds by custom, and needs no caution.
    if (typeof value === 'number') return undefined;
    const ms = bareNumber(value) ?? Infinity;
    if (option !== 'maxAge' || ms >= SHORT_AGE_MS) return missingUnit(value, name);
    return `${name} ${ms} is read as ms, so closed connections go after ${formatDuration(ms)}. For seconds, write ${ms}s.`;
  });
  return [...cautions.filter((caution) => caution !== undefined), ...misspeltVariables(env)];
}

function aboutAge(text: string, name: string): string {
  const amount = parseFloat(text);
  const [doubt, spellings] = text.endsWith('M')
    ? ['may be minutes or months', `${amount}min or ${amount}mo`]
    : ['has no unit', `${amount}d, ${amount}h, ${amount}m or ${amount}s`];
  return (
    `${name} ${text} ${doubt}, so it is ignored: write ${spellings}. ` +
    `What is in the file stays, and what is new is kept for the default ${RECORDER_OPTIONS.maxAge.fallback}.`
  );
}

/** Only near misses: Kubernetes sets variables of its own for a service called conntrace. */
function misspeltVariables(env: NodeJS.ProcessEnv): string[] {
  const variables = OPTIONS.map(variableOf);
  return Object.keys(env).flatMap((name) => {
    if (!/^conntrace/i.test(name)) return [];
    const meant = variables.find((each) => plainly(each) === plainly(name).replace(/(s|url|name|file)$/, ''));
    return meant && env[meant] === undefined ? [`${name} is not read. Did you mean ${meant}?`] : [];
  });
}

/** The cautions about `env` that no parent process has given. Notes in `env` that they now count as given. */
export function takeCautions(env: NodeJS.ProcessEnv): string[] {
  const given = env.CONNTRACE_CAUTIONED?.split('\n') ?? [];
  const cautions = cautionsAbout({}, env);
  if (cautions.length > 0) env.CONNTRACE_CAUTIONED = cautions.join('\n');
  return cautions.filter((caution) => !given.includes(caution));
}
