import { formatBytes } from '../model/format.js';

/**
 * Bytes that are not AJP, or a message that cannot be put into a packet. The message is a lower-case phrase, fit for a
 * close's `detail`, and never holds a value from the wire.
 */
export class AjpError extends Error {
  override name = 'AjpError';

  constructor(
    message: string,
    /** `too_large` is about `packetSize`, which the two ends must agree on. `tls` and `not_ajp` are other protocols. */
    readonly kind: 'malformed' | 'too_large' | 'tls' | 'not_ajp' = 'malformed',
  ) {
    super(message);
  }
}

export const tooLarge = (size: number, packetSize: number): AjpError =>
  new AjpError(`an AJP packet of ${formatBytes(size)} is over the limit of ${formatBytes(packetSize)}`, 'too_large');
