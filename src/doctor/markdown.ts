// A report as Markdown, for a ticket.
import { printable } from '../model/format.js';
import { currentFirst } from '../model/stopped.js';
import type { Finding } from '../model/views.js';
import type { Report } from './diagnose.js';
import { conclusion, moreThan, sinceThen, whereAndWhen } from './conclusion.js';

/** Letters, digits and the punctuation of a sentence: nothing that Markdown or a tracker makes into markup or a link. */
const PLAIN_WORD = /^["(]*(?:[\p{L}\p{N}][\p{L}\p{N}'%,-]*|\d[\d.,:]*)["):;,.]*$/u;

function codeSpan(text: string): string {
  const longestRun = Math.max(0, ...(text.match(/`+/g) ?? []).map((run) => run.length));
  const fence = '`'.repeat(longestRun + 1);
  return longestRun === 0 ? `\`${text}\`` : `${fence} ${text} ${fence}`;
}

/** A code span, since a backslash does not stop a tracker from linking a URL or notifying an @name. */
function inert(word: string): string {
  if (word === '' || PLAIN_WORD.test(word)) return word;
  const [, before, core, after] = /^(["(]*)(.+?(?:\(\))?)(["):;,.]*)$/su.exec(word)!;
  return `${before}${codeSpan(core!)}${after}`;
}

const paragraph = (text: string): string => text.split(' ').map(inert).join(' ');

function section(finding: Finding): string[] {
  const { rule, severity, summary, fix, connections, count } = finding;
  return [
    `## ${severity}: ${codeSpan(rule)}`,
    paragraph(summary),
    `**Fix:** ${paragraph(fix)}`,
    `**Seen in:** ${paragraph(printable(whereAndWhen(finding)))}`,
    ...(finding.stopped ? [`**Stopped:** ${paragraph(printable(sinceThen(finding)!))}`] : []),
    `**Connections:** ${connections.map(codeSpan).join(', ')}${moreThan(connections, count)}`,
  ];
}

export function toMarkdown(report: Report): string {
  const { findings, checked } = report;
  const blocks = ['# conntrace doctor', paragraph(conclusion(report)), ...currentFirst(findings).flatMap(section)];
  if (findings.length === 0 && checked.connections > 0)
    blocks.push(`Rules: ${checked.rules.map(codeSpan).join(', ')}.`);
  return `${blocks.join('\n\n')}\n`;
}
