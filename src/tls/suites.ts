// The AEAD cipher suites, by their numbers and names in IANA's registry. A name says all that decryption needs.

export interface Suite {
  readonly name: string;
  /** As `node:crypto` names them. */
  readonly cipher: string;
  readonly hash: 'sha256' | 'sha384';
  readonly keyBytes: number;
  readonly tagBytes: number;
  /** Under TLS 1.2, the part of the nonce that each record carries. */
  readonly explicitNonceBytes: number;
}

const gcm = (cipher: string): string[] => [`${cipher}_128_GCM_SHA256`, `${cipher}_256_GCM_SHA384`];
const CCM = ['AES_128_CCM', 'AES_256_CCM'];
const CCM_8 = ['AES_128_CCM_8', 'AES_256_CCM_8'];
const CHACHA = ['CHACHA20_POLY1305_SHA256'];

const FINITE_FIELD = ['RSA', 'DHE_RSA', 'DH_RSA', 'DHE_DSS', 'DH_DSS', 'DH_anon'];
const ELLIPTIC = ['ECDHE_ECDSA', 'ECDH_ECDSA', 'ECDHE_RSA', 'ECDH_RSA'];
const PRE_SHARED = ['PSK', 'DHE_PSK', 'RSA_PSK'];

const each = (exchanges: string[], ciphers: string[]): string[] =>
  exchanges.flatMap((exchange) => ciphers.map((cipher) => `${exchange}_WITH_${cipher}`));

/** Runs of consecutive numbers, by the first. */
const RUNS: [number, string[]][] = [
  [0x1301, [...gcm('AES'), ...CHACHA, 'AES_128_CCM_SHA256', 'AES_128_CCM_8_SHA256']],
  [0x009c, each([...FINITE_FIELD, ...PRE_SHARED], gcm('AES'))],
  [0xc02b, each(ELLIPTIC, gcm('AES'))],
  [0xc050, each([...FINITE_FIELD, ...ELLIPTIC], gcm('ARIA'))],
  [0xc06a, each(PRE_SHARED, gcm('ARIA'))],
  [0xc09c, [...each(['RSA', 'DHE_RSA'], CCM), ...each(['RSA', 'DHE_RSA'], CCM_8)]],
  [0xc0a4, [...each(['PSK', 'DHE_PSK'], CCM), ...each(['PSK', 'PSK_DHE'], CCM_8)]],
  [0xc0ac, each(['ECDHE_ECDSA'], [...CCM, ...CCM_8])],
  [0xcca8, each(['ECDHE_RSA', 'ECDHE_ECDSA', 'DHE_RSA', 'PSK', 'ECDHE_PSK', 'DHE_PSK', 'RSA_PSK'], CHACHA)],
  [0xd001, each(['ECDHE_PSK'], gcm('AES'))],
];

function suiteNamed(name: string): Suite {
  const block = /(AES|ARIA)_(\d+)_(GCM|CCM)/.exec(name);
  return {
    name: `TLS_${name}`,
    cipher: block ? block.slice(1).join('-').toLowerCase() : 'chacha20-poly1305',
    hash: name.endsWith('SHA384') ? 'sha384' : 'sha256',
    keyBytes: block ? Number(block[2]) / 8 : 32,
    tagBytes: name.includes('CCM_8') ? 8 : 16,
    explicitNonceBytes: block ? 8 : 0,
  };
}

export const SUITES: ReadonlyMap<number, Suite> = new Map(
  RUNS.flatMap(([first, names]) => names.map((name, index) => [first + index, suiteNamed(name)] as const)),
);
