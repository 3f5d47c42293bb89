// The output of `ss -tanioe`, of any iproute2 since 3.10, as values. No I/O.
// Processes are not asked for: ss prints their names unescaped, and /proc tells the same without that doubt.
import { plainAddress } from '../../model/addresses.js';
import type { IpEndpoint, KernelSocket, TcpInfo, TcpState, TcpTimer } from '../../model/socket.js';

const STATES: Record<string, TcpState> = {
  ESTAB: 'ESTABLISHED',
  'SYN-SENT': 'SYN_SENT',
  'SYN-RECV': 'SYN_RECV',
  'FIN-WAIT-1': 'FIN_WAIT1',
  'FIN-WAIT-2': 'FIN_WAIT2',
  'TIME-WAIT': 'TIME_WAIT',
  'CLOSE-WAIT': 'CLOSE_WAIT',
  'LAST-ACK': 'LAST_ACK',
  LISTEN: 'LISTEN',
  CLOSING: 'CLOSING',
};

const TIMERS: Record<string, TcpTimer> = {
  on: 'retransmit',
  keepalive: 'keep_alive',
  timewait: 'time_wait',
  persist: 'probe',
};

/** A socket's line, and the indented one that goes on from it. */
const ENTRY = /^([A-Z][A-Z12-]+) +(\d+) +(\d+) +(\S+):(\d+) +(\S+):(\d+|\*)(.*)(?:\n[ \t](.*))?/gm;
const TIMER = / timer:\((\w+),[^,]*,(\d+)\)/;

/** `[fe80::1]%eth0`, `[fe80::1%eth0]`, `127.0.0.53%lo`, or from an older one, IPv6 without its brackets. */
function addressOf(text: string, isIpv6: boolean): string {
  if (text.startsWith('*')) return isIpv6 ? '::' : '0.0.0.0';
  return plainAddress(text.replace(/^\[|[\]%].*/g, ''));
}

/** ss leaves out what is zero. */
function numberIn(text: string, field: RegExp): number {
  const found = field.exec(text);
  return found ? Number(found[1]) : 0;
}

function infoOf(text: string): TcpInfo | undefined {
  // Where the kernel does not answer its netlink query, ss falls back on /proc, and has none of these fields.
  if (!text.includes(' last')) return undefined;
  // Most have lost nothing, and then the fields that explain a loss are not worth looking for.
  const lossy = text.includes('retrans:') ? text : '';
  return {
    sentAgoMs: numberIn(text, / lastsnd:([\d.]+)/),
    receivedAgoMs: numberIn(text, / lastrcv:([\d.]+)/),
    ackedAgoMs: numberIn(text, / lastack:([\d.]+)/),
    bytesAcked: numberIn(text, / bytes_acked:([\d.]+)/),
    bytesReceived: numberIn(text, / bytes_received:([\d.]+)/),
    segmentsSent: numberIn(text, / data_segs_out:([\d.]+)/),
    segmentsResent: numberIn(lossy, / retrans:\d+\/(\d+)/),
    segmentsRepeated: numberIn(lossy, / dsack_dups:([\d.]+)/),
    segmentsOvertaking: numberIn(lossy, / sacked:([\d.]+)/),
    unsentBytes: numberIn(lossy, / notsent:([\d.]+)/),
    segmentSize: numberIn(lossy, / mss:([\d.]+)/),
    pathMtu: numberIn(lossy, / pmtu:([\d.]+)/),
    roundTripMs: numberIn(text, / minrtt:([\d.]+)/) || undefined,
  };
}

export function parseSs(text: string): KernelSocket[] {
  // One string for each address, and no slice that would keep all of `text` alive.
  const addresses = new Map<string, string>();
  const endpoint = (address: string, port: string, isIpv6: boolean): IpEndpoint => {
    const name = address.startsWith('*') ? addressOf(address, isIpv6) : address;
    if (!addresses.has(name)) addresses.set(name, Buffer.from(addressOf(name, isIpv6)).toString());
    return { address: addresses.get(name)!, port: Number(port) || 0 };
  };
  const sockets: KernelSocket[] = [];
  for (const entry of text.matchAll(ENTRY)) {
    const state = STATES[entry[1]!];
    if (!state) continue;
    // Both lines are padded to the longest.
    const [rest, more] = [entry[8]!.trimEnd(), entry[9]?.trimEnd() ?? ''];
    const isIpv6 = state === 'LISTEN' && rest.includes(' v6only:');
    const timer = TIMER.exec(rest);
    const info = infoOf(more);
    const rto = timer ? numberIn(more, /\brto:([\d.]+)/) : 0;
    sockets.push({
      state,
      local: endpoint(entry[4]!, entry[5]!, isIpv6),
      peer: endpoint(entry[6]!, entry[7]!, isIpv6),
      receiveQueue: Number(entry[2]),
      sendQueue: Number(entry[3]),
      inode: numberIn(rest, / ino:([\d.]+)/),
      uid: numberIn(rest, / uid:([\d.]+)/),
      timer: timer ? TIMERS[timer[1]!] : undefined,
      retries: timer?.[1] === 'on' ? Number(timer[2]) : 0,
      retryMs: rto || undefined,
      info,
    });
  }
  return sockets;
}

/** Where the last socket in a part of the output begins. What follows may still be cut short. */
export function lastEntryAt(text: string): number {
  let at = text.length;
  do at = text.lastIndexOf('\n', at - 1);
  while (at > 0 && !/[A-Z]/.test(text.charAt(at + 1)));
  return at + 1;
}
