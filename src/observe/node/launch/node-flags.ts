// The flags that a command line gives to Node, as far as they can be told without running it.
import { basename } from 'node:path';

export interface Flag {
  name: string;
  /** What follows `=`, or else the next word, which may be no value at all. */
  value: string | undefined;
  /** The value followed `=`. */
  attached?: boolean;
}

const NODE = /^node(js)?(\.exe)?$/;
const WORD = /(?:[^\s"']|"[^"]*"|'[^']*')+/g;

const split = (text: string): string[] => (text.match(WORD) ?? []).map((word) => word.replace(/["']/g, ''));

/** The flags of every Node that `command` names, also inside `sh -c`, and those of NODE_OPTIONS. */
export function nodeFlags(command: readonly string[], nodeOptions: string): Flag[] {
  const words = command.flatMap((word, i) => (command[i - 1] === '-c' ? split(word) : [word]));
  const named = words.flatMap((word, i) => {
    if (word.startsWith('NODE_OPTIONS=')) return flagsIn(split(word.slice('NODE_OPTIONS='.length)).filter(isFlag), 0);
    return word === process.execPath || NODE.test(basename(word)) ? flagsIn(words, i + 1) : [];
  });
  return [...flagsIn(split(nodeOptions), 0), ...named];
}

const isFlag = (word: string | undefined): word is string => !!word?.startsWith('-') && word !== '--';

/** Up to the first word that can only be the script. */
function flagsIn(words: readonly string[], from: number): Flag[] {
  const flags: Flag[] = [];
  for (let at = from, word; isFlag((word = words[at])); at++) {
    const equals = word.indexOf('=');
    if (equals !== -1) flags.push({ name: word.slice(0, equals), value: word.slice(equals + 1), attached: true });
    else flags.push({ name: word, value: words[at + 1]?.startsWith('-') ? undefined : words[++at] });
  }
  return flags;
}
