// Decrypts and verifies the records that one side sent under one key.
import { createDecipheriv, type CipherCCMTypes } from 'node:crypto';
import { keyFromSecret, nextSecret, NONCE_BYTES, type TrafficKey } from './key-schedule.js';
import { HEADER_BYTES } from './records.js';
import type { Suite } from './suites.js';

export interface Content {
  readonly type: number;
  readonly bytes: Buffer;
}

export interface Opener {
  /** Undefined for a record that fails its check, which then does not count. */
  open(record: Buffer): Content | undefined;
  /** For the records after a KeyUpdate. */
  updated?(): Opener;
}

const SEQUENCE_BYTES = 8;

/** `length` bytes that end in the number. */
function sequenceBytes(sequence: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length).fill(0);
  bytes.writeUIntBE(sequence, length - 6, 6);
  return bytes;
}

function nonceFor(iv: Buffer, sequence: number): Buffer {
  const nonce = sequenceBytes(sequence, NONCE_BYTES);
  for (let at = 0; at < NONCE_BYTES; at++) nonce[at]! ^= iv[at]!;
  return nonce;
}

function unseal(suite: Suite, key: Buffer, nonce: Buffer, header: Buffer, sealed: Buffer): Buffer | undefined {
  const plaintextLength = sealed.length - suite.tagBytes;
  try {
    // The calls that CCM demands suit the other modes too.
    const decipher = createDecipheriv(suite.cipher as CipherCCMTypes, key, nonce, { authTagLength: suite.tagBytes });
    decipher.setAuthTag(sealed.subarray(plaintextLength));
    decipher.setAAD(header, { plaintextLength });
    const plaintext = decipher.update(sealed.subarray(0, plaintextLength));
    decipher.final();
    return plaintext;
  } catch {
    return undefined;
  }
}

/** RFC 8446 §5.2: the real type follows the content, and zeros may follow that. */
export function opener13(suite: Suite, secret: Buffer): Opener {
  const { key, iv } = keyFromSecret(suite, secret);
  let sequence = 0;
  return {
    open(record) {
      if (record.length <= HEADER_BYTES + suite.tagBytes) return undefined;
      const [header, sealed] = [record.subarray(0, HEADER_BYTES), record.subarray(HEADER_BYTES)];
      const inner = unseal(suite, key, nonceFor(iv, sequence), header, sealed);
      const end = inner?.findLastIndex((byte) => byte !== 0) ?? -1;
      if (!inner || end === -1) return undefined;
      sequence++;
      return { type: inner[end]!, bytes: inner.subarray(0, end) };
    },
    updated: () => opener13(suite, nextSecret(suite, secret)),
  };
}

/** RFC 5246 §6.2.3.3, with the nonces of RFC 5288 and RFC 7905. */
export function opener12(suite: Suite, { key, iv }: TrafficKey): Opener {
  const start = HEADER_BYTES + suite.explicitNonceBytes;
  let sequence = 0;
  return {
    open(record) {
      const length = record.length - start - suite.tagBytes;
      if (length < 0) return undefined;
      const explicit = record.subarray(HEADER_BYTES, start);
      const nonce = explicit.length > 0 ? Buffer.concat([iv, explicit]) : nonceFor(iv, sequence);
      const header = Buffer.concat([sequenceBytes(sequence, SEQUENCE_BYTES), record.subarray(0, HEADER_BYTES)]);
      header.writeUInt16BE(length, header.length - 2);
      const bytes = unseal(suite, key, nonce, header, record.subarray(start));
      if (!bytes) return undefined;
      sequence++;
      return { type: record[0]!, bytes };
    },
  };
}
