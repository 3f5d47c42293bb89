import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createSecureContext, type TlsOptions } from 'node:tls';
import { Command, Option, type OptionValues } from 'commander';
import { messageOf, UsageError } from '../../model/errors.js';
import { echo } from '../../model/secrets.js';
import { parseAddress } from '../../model/values.js';
import {
  createProxy,
  formatOrigin,
  parseOrigin,
  PROXY_DEFAULTS,
  resolveLimits,
  UPSTREAM_LIMITS,
  type UpstreamSettings,
} from '../../proxy/index.js';
import { flagOf, parseFile } from '../../recorder/options.js';
import { addConnectorFlags, connectorOptionsFrom } from '../connector-flags.js';
import { addRecorderFlags } from '../flags.js';
import { listen, startRecordingFrom, untilSignal } from '../serving.js';
import { note, print } from '../terminal.js';

const SECRET_VARIABLE = 'CONNTRACE_AJP_SECRET';

const EXAMPLES = `
Examples:
  conntrace proxy --listen 8081 --upstream http://127.0.0.1:8080
  ${SECRET_VARIABLE}=... conntrace proxy --listen 0.0.0.0:8443 --tls-cert site.pem --upstream ajp://tomcat:8009`;

export const command: Command = new Command('proxy')
  .summary('record as a reverse proxy in front of any server')
  .description(
    'Forwards every request to one upstream, and records the connections on both sides.\n' +
      `An ajp: upstream's secret comes from ${SECRET_VARIABLE}.`,
  )
  .requiredOption('--listen <[host:]port>', 'where clients connect; a bare port means loopback')
  .requiredOption('--upstream <url>', 'an http://, https:// or ajp:// URL, or HOST:PORT for HTTP')
  .option('--rewrite-host', "send the upstream's name as Host, in place of the client's")
  .option('--trust-forwarded', 'keep the Forwarded and X-Forwarded-Host, -Port and -Proto of a proxy in front')
  .option('--no-via', 'leave out the Via header, at which some servers stop compressing')
  .optionsGroup('TLS:')
  .option('--tls-cert <file>', 'end TLS with this PEM certificate chain')
  .option('--tls-key <file>', 'its private key (default: in the same file)')
  .option('--tls-client-ca <file>', 'require client certificates from these authorities')
  .option('--upstream-ca <file>', 'trust these authorities for an https: upstream')
  .option('--upstream-server-name <name>', "the name in the upstream's certificate (default: the URL's host)")
  .addHelpText('after', EXAMPLES)
  .action(run);

for (const [name, { kind, help, fallback }] of Object.entries(UPSTREAM_LIMITS)) {
  const option = new Option(`${flagOf(name)} <${kind.argument}>`, fallback ? `${help} (default: ${fallback})` : help);
  command.addOption(option.helpGroup('Upstream:'));
}
addConnectorFlags(command, ['continueResponseTiming', 'maxSavePostSize']);
for (const [name, value] of Object.entries(PROXY_DEFAULTS)) {
  const option = command.options.find(({ long }) => long === flagOf(name))!;
  option.description = `${option.description.replace(/ \(default: .*/, '')} (default: ${String(value) || 'none'})`;
}
addRecorderFlags(command);

async function run(options: OptionValues): Promise<void> {
  const address = parseAddress(options.listen, '--listen');
  const upstream = upstreamFrom(options);
  const connector = connectorOptionsFrom(options);
  const server = { ...connector, tls: tlsFrom(options, connector.http2) };
  const { leadsBack } = await import('../../observe/tap/index.js');
  if (await leadsBack(upstream.origin, address)) {
    throw new UsageError("--upstream is the proxy's own address. Give the server's, and listen on another port.");
  }

  const recorder = await startRecordingFrom(options, 'proxy');
  try {
    const { rewriteHost, trustForwarded, via } = options;
    const proxy = createProxy({ upstream, server: { ...server, recorder }, rewriteHost, trustForwarded, via });
    const bound = await listen(proxy, address);
    // Out of file descriptors, for one. The connections that are open can still be served.
    proxy.on('error', (error) => note(`conntrace: cannot accept a connection: ${error.message}`));
    const stopped = untilSignal();
    const front = `${server.tls ? 'https' : 'http'}://${bound}`;
    print(`Proxying ${front} to ${formatOrigin(upstream.origin)}, and recording in ${recorder.settings.db}.`);
    if (recorder.dashboardUrl) print(`The dashboard is at ${recorder.dashboardUrl}`);
    await stopped;
    await once(proxy.close(), 'close');
  } finally {
    await recorder.close();
  }
}

function upstreamFrom(options: OptionValues): UpstreamSettings {
  const origin = parseOrigin(options.upstream, '--upstream');
  const misplaced = ['upstreamCa', 'upstreamServerName'].find((name) => options[name] !== undefined);
  if (misplaced && origin.scheme !== 'https') throw new UsageError(`${flagOf(misplaced)} needs an https: upstream`);
  const secret = (origin.scheme === 'ajp' && process.env[SECRET_VARIABLE]) || undefined;
  if (origin.scheme === 'ajp' && !secret) note(`conntrace: ${SECRET_VARIABLE} is not set, so no secret is sent.`);
  return {
    origin,
    limits: resolveLimits(options, flagOf),
    ca: authorities(options, 'upstreamCa'),
    serverName: options.upstreamServerName,
    ajpSecret: secret,
  };
}

function tlsFrom(options: OptionValues, http2: boolean | undefined): TlsOptions | undefined {
  const cert = readPem(options, 'tlsCert');
  if (cert === undefined) {
    const orphan = ['tlsKey', 'tlsClientCa'].find((name) => options[name] !== undefined);
    if (orphan) throw new UsageError(`${flagOf(orphan)} needs --tls-cert`);
    return undefined;
  }
  const key = readPem(options, 'tlsKey') ?? cert;
  if (!key.includes('PRIVATE KEY-----')) throw new UsageError('--tls-key must name a file with a PEM private key');
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw new UsageError(`--tls-cert and its key cannot be used: ${messageOf(error)}`);
  }
  const ca = authorities(options, 'tlsClientCa');
  return { cert, key, ALPNProtocols: http2 ? ['h2', 'http/1.1'] : ['http/1.1'], ...(ca && { ca, requestCert: true }) };
}

/** Node takes any text as a list of authorities, and then trusts nobody. */
function authorities(options: OptionValues, name: string): string | undefined {
  const pem = readPem(options, name);
  try {
    return pem !== undefined && new X509Certificate(pem) ? pem : undefined;
  } catch {
    throw new UsageError(`${flagOf(name)} must name a file of PEM certificates`);
  }
}

function readPem(options: OptionValues, name: string): string | undefined {
  if (options[name] === undefined) return undefined;
  const file = parseFile(options[name], flagOf(name));
  try {
    const bytes = readFileSync(file);
    // Windows saves text as UTF-16. The decoder drops a byte order mark.
    const text = new TextDecoder(bytes[0] === 0xff ? 'utf-16le' : 'utf-8').decode(bytes);
    // OpenSSL takes neither a lone CR nor the indent of a block that was copied from YAML.
    return text.replace(/[\r\n]+[ \t]*/g, '\n').trimStart();
  } catch (error) {
    // What was given may be the key itself, in place of its file's name.
    throw new UsageError(`${flagOf(name)} cannot be read: ${messageOf(error).replace(file, () => echo(file))}`);
  }
}
