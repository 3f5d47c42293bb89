import { createServer } from 'node:net';
import { resolve } from 'node:path';
import { Command, type OptionValues } from 'commander';
import type { Shop } from '../../demo/shop.js';
import { parseAddress } from '../../model/values.js';
import type { Recorder } from '../../recorder/recorder.js';
import { withStore } from '../../store/index.js';
import { explanation } from '../connection-table.js';
import { addRecorderFlags, environmentFrom } from '../flags.js';
import { listen, startRecordingFrom, untilSignal } from '../serving.js';
import { print, printParagraph, styled } from '../terminal.js';

const LOOPBACK = '127.0.0.1';
const PORTS = { server: 8080, dashboard: 7400 };
/** With these, a connection reads as one trace, and the stuck ones are in Jaeger by the time that a visitor looks. */
const SPANS = { nestSpans: true, causeInName: true, longWait: '3s' };

export const command: Command = addRecorderFlags(new Command('demo'), [
  'nestSpans',
  'causeInName',
  'longWait',
  'propagate',
])
  .summary('record real loopback traffic of each kind, and serve the dashboard')
  .description(
    'Starts a server on the connector, visits it with clients that end in each interesting way, and leaves a few ' +
      'connections open. It also records a shop of three Node services through an incident and its fix, and serves the ' +
      'dashboard. It runs until Ctrl-C.',
  )
  .option('--listen <[host:]port>', `the demo server's address (default: ${PORTS.server}, or a free port)`)
  .option('--no-shop', 'leave out the three services')
  .action(async (options: OptionValues) => {
    const address = parseAddress(String(options.listen ?? (await usualOrAny(PORTS.server))), '--listen');
    const dashboard = options.dashboard ?? (process.env.CONNTRACE_DASHBOARD || (await usualOrAny(PORTS.dashboard)));
    const { Demo } = await import('../../demo/demo.js');
    const recorder = await startRecordingFrom({ ...options, dashboard, ...SPANS }, 'demo');
    const demo = new Demo();
    const shop = options.shop ? await shopFor({ ...options, db: resolve(recorder.settings.db) }) : undefined;
    try {
      const url = await demo.start(recorder, address, listen);
      const stopped = untilSignal();
      print('Dashboard:    ', styled('bold', recorder.dashboardUrl!));
      print('Demo server:  ', styled('bold', url));
      print('Recording to: ', recorder.settings.db);

      const puzzle = await Promise.race([demo.play(), stopped]);
      if (typeof puzzle === 'object') await printPuzzle(recorder, puzzle);
      const played = typeof puzzle === 'object' && (!shop || (await Promise.race([playShop(shop), stopped])) === true);
      if (played) printNextSteps(url, options.db);
      await stopped;
    } finally {
      await Promise.all([demo.close(), shop?.close()]);
      await recorder.close();
    }
  });

async function shopFor(options: OptionValues): Promise<Shop> {
  const [{ Shop }, { planLaunch }] = await Promise.all([
    import('../../demo/shop.js'),
    import('../../observe/node/launch/index.js'),
  ]);
  const env = environmentFrom(options);
  // The demo's own recorder already listens on the metrics port.
  delete env.CONNTRACE_PROMETHEUS;
  return new Shop({ ...env, NODE_OPTIONS: planLaunch({ command: [process.execPath], env }).nodeOptions });
}

async function playShop(shop: Shop): Promise<true> {
  print();
  printParagraph(
    'Now a shop: storefront calls orders and inventory. Some checkouts get a 502, until a new release of orders starts.',
  );
  await shop.play();
  printParagraph('Which requests failed, between whom, and did the fix work? The dashboard has the answers.');
  return true;
}

/** `port` if it is free, else 0: the demo should start on a machine where the usual one is taken. */
async function usualOrAny(port: number): Promise<number> {
  const probe = createServer();
  try {
    await listen(probe, { host: LOOPBACK, port });
  } catch {
    return 0;
  }
  await new Promise((resolve) => probe.close(resolve));
  return port;
}

async function printPuzzle(recorder: Recorder, ports: { kept: number; dropped: number }): Promise<void> {
  const find = (port: number) => withStore(recorder.settings.db, (store) => store.list({ port }, { limit: 1 })[0]);
  // The server learns that the client has closed too a moment after the client does.
  for (let tries = 0; tries < 5 && !(await find(ports.dropped))?.close; tries++) await recorder.flush();

  print();
  printParagraph('A handler ended its response twice, with 200 and with 400. Why is only one connection still open?');
  for (const [status, port] of [
    [200, ports.kept],
    [400, ports.dropped],
  ] as const) {
    const connection = await find(port);
    if (!connection) continue;
    print('  ', styled('bold', `${status} on ${connection.id}`));
    printParagraph(explanation(connection), 4);
  }
}

function printNextSteps(url: string, db?: string): void {
  const conntrace = process.env.npm_command ? 'npx conntrace' : 'conntrace';
  print();
  print('In another terminal, try:');
  print(`  curl ${url}/`);
  for (const name of ['open', 'requests --failed', 'top', 'doctor'])
    print(`  ${conntrace} ${name}${db ? ` --db ${db}` : ''}`);
  print('Ctrl-C stops the demo.');
}
