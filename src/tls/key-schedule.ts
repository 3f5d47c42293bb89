// From a logged secret to the key and the IV of one direction.
import { createHmac } from 'node:crypto';
import type { Side } from '../model/terms.js';
import type { Suite } from './suites.js';

export const NONCE_BYTES = 12;

export interface TrafficKey {
  readonly key: Buffer;
  readonly iv: Buffer;
}

function hmac({ hash }: Suite, secret: Buffer, ...parts: Buffer[]): Buffer {
  const mac = createHmac(hash, secret);
  for (const part of parts) mac.update(part);
  return mac.digest();
}

/** HKDF-Expand-Label with no context, RFC 8446 §7.1. Nothing here is longer than one hash, so one block does. */
function expand(suite: Suite, secret: Buffer, label: string, length: number): Buffer {
  const name = Buffer.from(`tls13 ${label}`);
  return hmac(suite, secret, Buffer.of(0, length, name.length), name, Buffer.of(0, 1)).subarray(0, length);
}

/** TLS 1.3: RFC 8446 §7.3. */
export const keyFromSecret = (suite: Suite, secret: Buffer): TrafficKey => ({
  key: expand(suite, secret, 'key', suite.keyBytes),
  iv: expand(suite, secret, 'iv', NONCE_BYTES),
});

/** The secret that follows a KeyUpdate: RFC 8446 §7.2. */
export const nextSecret = (suite: Suite, secret: Buffer): Buffer => expand(suite, secret, 'traffic upd', secret.length);

/** TLS 1.2: the key block of RFC 5246 §6.3, in which an AEAD suite has no MAC keys. */
export function keyFromMaster(suite: Suite, master: Buffer, randoms: Record<Side, Buffer>, side: Side): TrafficKey {
  const { keyBytes } = suite;
  const ivBytes = NONCE_BYTES - suite.explicitNonceBytes;
  const seed = Buffer.concat([Buffer.from('key expansion'), randoms.server, randoms.client]);
  let block: Buffer = Buffer.alloc(0);
  for (let chain: Buffer = seed; block.length < 2 * (keyBytes + ivBytes);) {
    chain = hmac(suite, master, chain);
    block = Buffer.concat([block, hmac(suite, master, chain, seed)]);
  }
  const place = side === 'client' ? 0 : 1;
  const [keyAt, ivAt] = [place * keyBytes, 2 * keyBytes + place * ivBytes];
  return { key: block.subarray(keyAt, keyAt + keyBytes), iv: block.subarray(ivAt, ivAt + ivBytes) };
}
