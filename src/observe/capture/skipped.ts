// The kinds of packet that give no TCP segment, as the summary names them.

export interface Skipped {
  readonly name: string;
  /** There may be TCP inside, so the import may lack connections. */
  readonly mayHideTcp: boolean;
}

const other = (name: string): Skipped => ({ name, mayHideTcp: false });
const unread = (name: string): Skipped => ({ name, mayHideTcp: true });

export const SKIPPED = {
  udp: other('UDP'),
  quic: other('UDP on port 443 (probably HTTP/3, which is not read)'),
  icmp: other('ICMP'),
  linkControl: other('link control'),
  cutShort: unread('headers that are cut short'),
  malformed: unread('headers that make no sense'),
  tooDeep: unread('headers nested too deep'),
  fragment: unread('IP fragments without the rest'),
  ipsec: unread('encrypted IPsec'),
  wireguard: unread('encrypted WireGuard'),
  wifi: unread('encrypted Wi-Fi'),
  ppp: unread('compressed, encrypted or multilink PPP'),
} as const;

const ETHER_TYPES = new Map([
  [0x0806, other('ARP')],
  [0x8035, other('ARP')],
  [0x88cc, other('LLDP')],
  [0x88f7, other('PTP')],
  [0x88e5, unread('MACsec')],
  // Keep-alives of GRE and of Cisco, pause frames, LACP, PPPoE's discovery, 802.1X and loop detection.
  ...[0, 0x8808, 0x8809, 0x8863, 0x888e, 0x9000].map((type) => [type, SKIPPED.linkControl] as const),
]);

const PROTOCOLS = new Map([
  [2, other('IGMP')],
  [50, SKIPPED.ipsec],
  [59, other('empty IPv6')],
  [88, other('EIGRP')],
  [89, other('OSPF')],
  [103, other('PIM')],
  [112, other('VRRP')],
  [132, other('SCTP')],
]);

export const skippedLinkType = (type: number): Skipped => unread(`link type ${type}`);

export const skippedEtherType = (type: number): Skipped =>
  ETHER_TYPES.get(type) ?? unread(`EtherType 0x${type.toString(16).padStart(4, '0')}`);

export const skippedProtocol = (protocol: number): Skipped =>
  PROTOCOLS.get(protocol) ?? unread(`IP protocol ${protocol}`);
