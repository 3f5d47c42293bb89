// What to tell someone whose file is not a capture that we can read.
import { compressionOf } from './compressions.js';
import { unknownVersion } from './frame.js';
import { Pcap } from './pcap.js';
import { Pcapng } from './pcapng.js';

const RECORD = 'Record one with: tcpdump -i any -w capture.pcap port 8080';
export const COPY_AS_BINARY =
  'Have tcpdump write the file itself (-w capture.pcap), without a terminal in between (ssh -t, docker exec -t), ' +
  'and copy it as binary.';

const archive = (kind: string): string => `is a ${kind} archive. Unpack it, and import the capture inside.`;
const foreign = (kind: string): string =>
  `is in ${kind} format. Convert it with: editcap -F pcapng FILE capture.pcapng`;

/** Matched against the file's first bytes, as Latin-1. */
const SIGNATURES: [start: string, complaint: string][] = [
  ['PK\x03\x04', archive('zip')],
  ['7z\xbc\xaf', archive('7z')],
  ['snoop\x00', foreign('snoop')],
  ['GMBU', foreign('Network Monitor')],
  ['XCP\x00', foreign('Sniffer')],
  ['\x7fver', foreign('Omnipeek')],
];

/** A line that tcpdump or tshark prints for a packet. */
const PACKET_LINE = /\bIP6? \S+ > \S+:|\bFlags \[[SFPRUEW.]+\]|\bTCP \d+ .*\bSeq=\d/;
const TCPDUMP_NOTICE = /^tcpdump: |^(listening on|reading from file) .*link-type/m;

/** Completes "FILE ...", given the first bytes of a file that starts as neither pcap nor pcapng. */
export function describeWrongFile(head: Buffer): string {
  if (head.length === 0) return `is empty. ${RECORD}`;
  const bytes = head.toString('latin1');
  const known = SIGNATURES.find(([start]) => bytes.startsWith(start));
  if (known) return known[1];
  const inner = compressionOf(head)?.name;
  if (inner) return `is compressed twice, with ${inner} inside. Unpack it once, and import the result.`;
  const version = Pcap.versionOf(head);
  if (version && Pcap.startsAt(head, 0)) return 'is cut off inside its header.';
  if (version) return unknownVersion('pcap', version);
  if (bytes.startsWith('ustar', 257)) return archive('tar');

  // Dropping the zero bytes makes UTF-16 of either order readable enough.
  const text = bytes.replaceAll('\0', '');
  if (PACKET_LINE.test(text)) {
    return `is the text that tcpdump or tshark prints, not a packet capture: the -w option is missing. ${RECORD}`;
  }
  if (TCPDUMP_NOTICE.test(text)) {
    return head.some((_, at) => Pcap.startsAt(head, at) || Pcapng.startsAt(head, at))
      ? `has tcpdump's messages mixed into the capture, as 2>&1 or a terminal leaves them. ${COPY_AS_BINARY}`
      : `holds tcpdump's messages, not a packet capture. ${RECORD}`;
  }
  if (wasSavedAsText(head)) {
    return (
      "looks like a capture that was saved as text, as PowerShell's > and text-mode transfers do. " +
      `That cannot be undone. ${COPY_AS_BINARY}`
    );
  }
  return `is not a packet capture (pcap or pcapng), a recording or OTLP JSON. ${RECORD}`;
}

/** Re-encoding ruins a magic number, but spares the small bytes around it. */
function wasSavedAsText(head: Buffer): boolean {
  const encoding = head[0] === 0xff && head[1] === 0xfe ? 'utf16le' : 'latin1';
  const start = head.toString(encoding, 0, 48);
  const pcapVersion = start.includes('\x02\x00\x04\x00\x00\x00\x00\x00');
  const pcapngByteOrder = start.includes('M<+');
  return pcapVersion || pcapngByteOrder;
}
