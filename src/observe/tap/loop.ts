import { lookup } from 'node:dns/promises';
import { networkInterfaces } from 'node:os';
import type { Address } from '../../model/values.js';

const isWildcard = (address: string): boolean => address === '0.0.0.0' || address === '::';

function isLocal(address: string): boolean {
  const own = Object.values(networkInterfaces()).flat();
  return address.startsWith('127.') || own.some((each) => each?.address === address);
}

/** A name that does not resolve now may do so later, and is no reason to refuse. */
async function addressesOf(host: string): Promise<string[]> {
  const found = await lookup(host, { all: true }).catch(() => []);
  return found.map(({ address }) => address);
}

/** Whether a tap would relay to itself, so that one connection would breed others until no descriptor was left. */
export async function leadsBack(upstream: Address, listen: Address): Promise<boolean> {
  if (upstream.port !== listen.port) return false;
  const [targets, [bound]] = await Promise.all([addressesOf(upstream.host), addressesOf(listen.host)]);
  if (bound === undefined) return false;
  return targets.some((given) => {
    // To connect to a wildcard is to connect to loopback.
    const target = given === '0.0.0.0' ? '127.0.0.1' : given === '::' ? '::1' : given;
    if (!isWildcard(bound)) return target === bound;
    return isLocal(target) && (bound === '::' || !target.includes(':'));
  });
}
