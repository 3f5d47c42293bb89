// What came of the attempt to read a TLS connection in a capture.
import type { TlsInfo } from './facts.js';

export const DECRYPTIONS = {
  decrypted: 'decrypted with its keys',
  no_key: 'not decrypted: no key was given for it',
  wrong_key: 'not decrypted: its key does not fit',
  unsupported: 'not decrypted: only TLS 1.3 and the GCM, CCM and ChaCha20 suites of 1.2 are read',
  no_handshake: 'not decrypted: its handshake is not in the capture',
  too_early: 'not decrypted: its client sent more than 256 KB of early data',
  gap: 'decrypted no further than the first bytes that the capture lacks',
  damaged: 'decrypted no further than a record that fails its check',
  rekeyed: 'decrypted no further than a renegotiation, for which no key was given',
} as const;

export type Decryption = keyof typeof DECRYPTIONS;

export const describeDecryption = ({ decryption, closeNotify }: TlsInfo): string[] => [
  ...(decryption ? [DECRYPTIONS[decryption]] : []),
  ...(closeNotify ? [`the ${closeNotify} sent close_notify first`] : []),
];
