import { Command, type OptionValues } from 'commander';
import { conclusion, diagnose, hasCaveat, toMarkdown, type Report } from '../../doctor/index.js';
import { currentFirst } from '../../model/stopped.js';
import { parseChoice } from '../../model/values.js';
import { SEVERITIES, type Severity } from '../../model/views.js';
import { withStore } from '../../store/index.js';
import { explainEmpty } from '../empty-result.js';
import { printFinding } from '../findings.js';
import { addDbFlag, addFilterFlags, dbFrom, filterFrom, formatFrom } from '../flags.js';
import { noteLosses } from '../listing.js';
import { stuckAfterFrom, stuckOption } from '../stuck-after.js';
import { note, printJson, printParagraph, write } from '../terminal.js';

const PRINTERS = {
  text: async (report: Report) => printText(report),
  markdown: (report: Report) => write(toMarkdown(report)),
  json: (report: Report) => printJson(report.findings),
};
type Format = keyof typeof PRINTERS;

export const command: Command = addFilterFlags(addDbFlag(new Command('doctor')), ['service', 'port'])
  .summary('say what is wrong, and what to change')
  .description(
    'Accounts for every failed request, and looks for waste and risk. Gives each finding with its evidence, worst first.',
  )
  .option('--since <time>', 'only connections open at or after this: 2026-03-01T12:00Z, or a duration ago such as 15m')
  .option('--until <time>', 'only what had happened by this')
  .addOption(stuckOption())
  .option('--format <format>', 'text, markdown or json (default: text)')
  .option('--json', 'the same as --format json')
  .option('--fail-on <severity>', 'exit with 1 on a finding this bad or worse: info, warning or error')
  .addHelpText(
    'after',
    `
Examples:
  conntrace doctor --since 1h
  conntrace doctor --stuck-after 5s
  conntrace doctor --format markdown > ticket.md
  conntrace doctor --fail-on warning`,
  )
  .action(async (options: OptionValues) => {
    const [scope, format] = [
      { ...filterFrom(options), stuckAfterMs: stuckAfterFrom(options) },
      formatFrom(options, Object.keys(PRINTERS) as Format[]),
    ];
    const failOn = options.failOn === undefined ? undefined : parseChoice(options.failOn, '--fail-on', SEVERITIES);
    await withStore(dbFrom(options), async (store) => {
      const report = diagnose(store, scope);
      // Before printing, since a reader that leaves early ends the process.
      if (failOn && report.findings.some(({ severity }) => reaches(severity, failOn))) process.exitCode = 1;
      await PRINTERS[format](report);
      if (format === 'json' && hasCaveat(report)) note(conclusion(report));
      if (report.checked.connections === 0) explainEmpty(store, { options, isData: format !== 'text' });
      // The conclusion has already said which services are only samples.
      noteLosses(store, ({ sampled }) => !sampled);
    });
  });

const reaches = (severity: Severity, floor: Severity): boolean =>
  SEVERITIES.indexOf(severity) >= SEVERITIES.indexOf(floor);

function printText(report: Report): void {
  const { findings, checked } = report;
  for (const finding of currentFirst(findings)) printFinding(finding);
  printParagraph(conclusion(report));
  if (checked.connections > 0 && findings.every(({ severity }) => severity === 'info')) {
    printParagraph(`Rules: ${checked.rules.join(', ')}.`, 0, 'dim');
  }
  const example = findings[0]?.connections[0];
  if (example && process.stdout.isTTY) note(`For the whole story of one: conntrace show ${example}`);
}
