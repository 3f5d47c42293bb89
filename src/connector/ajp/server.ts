import { UsageError } from '../../model/errors.js';
import { Connection } from '../connection.js';
import type { AjpServerOptions } from '../option-types.js';
import { resolveSettings } from '../options.js';
import type { Protocol } from '../protocol.js';
import { serverFor, type RequestHandler, type Server } from '../server.js';
import { admissionFor } from './admission.js';
import { AjpCodec } from './codec.js';

/** An AJP/1.3 server for node:http's handlers. It believes what its peer says of the client, so it listens on loopback. */
export function createAjpServer(options: AjpServerOptions, handler?: RequestHandler): Server {
  // A JavaScript caller may leave the options out, and should hear about the secret.
  const settings = resolveSettings(typeof options === 'function' ? {} : (options ?? {}), 'ajp');
  if (settings.secretRequired && settings.secret === undefined) {
    throw new UsageError(
      'An AJP server needs a secret: give it the one that the front server sends, or secretRequired: false',
    );
  }
  const admission = admissionFor(settings);
  const protocol: Protocol = {
    name: 'ajp',
    label: 'ajp/1.3',
    defaultHost: '127.0.0.1',
    begin: (link) => new Connection(link, new AjpCodec(link, admission)),
  };
  return serverFor(settings, protocol, handler);
}
