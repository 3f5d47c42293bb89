// Certificates made on the spot, so that the tests need no openssl and the repository holds no private key.
import { generateKeyPairSync, randomBytes, sign, X509Certificate, type KeyObject } from 'node:crypto';

const DAY_MS = 86_400_000;
const hex = (text: string) => Buffer.from(text, 'hex');

function der(tag: number, ...parts: Buffer[]) {
  const { length } = Buffer.concat(parts);
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.from([tag, ...size]), ...parts]);
}

const sequence = (...parts: Buffer[]) => der(0x30, ...parts);
const oid = (bytes: string) => der(0x06, hex(bytes));
const time = (ms: number) => der(0x17, Buffer.from(new Date(ms).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, '')));
const commonName = (name: string) => sequence(der(0x31, sequence(oid('550403'), der(0x0c, Buffer.from(name)))));

const ECDSA_WITH_SHA256 = sequence(oid('2a8648ce3d040302'));
const IS_AUTHORITY = sequence(oid('551d13'), der(0x04, sequence(der(0x01, hex('ff')))));
const IS_LOOPBACK = sequence(
  oid('551d11'),
  der(0x04, sequence(der(0x82, Buffer.from('localhost')), der(0x87, hex('7f000001')))),
);

/** Signs itself, as an authority, unless it has an issuer. */
function issue(name: string, issuer?: { name: string; privateKey: KeyObject }) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const body = sequence(
    der(0xa0, der(0x02, hex('02'))),
    der(0x02, hex('01'), randomBytes(8)),
    ECDSA_WITH_SHA256,
    commonName(issuer?.name ?? name),
    sequence(time(Date.now() - DAY_MS), time(Date.now() + DAY_MS)),
    commonName(name),
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(issuer ? IS_LOOPBACK : IS_AUTHORITY)),
  );
  const signature = der(0x03, hex('00'), sign('sha256', body, issuer?.privateKey ?? privateKey));
  const cert = new X509Certificate(sequence(body, ECDSA_WITH_SHA256, signature)).toString();
  return { name, privateKey, pem: { cert, key: privateKey.export({ type: 'pkcs8', format: 'pem' }) as string } };
}

const authority = issue('test authority');

/** PEM. `server`, `client` and `stranger` are `{key, cert}`, each valid for localhost and 127.0.0.1. */
export const TLS = {
  ca: authority.pem.cert,
  server: issue('localhost', authority).pem,
  client: issue('test client', authority).pem,
  /** Signed by an authority that `ca` does not know. */
  stranger: issue('stranger', issue('other authority')).pem,
};
