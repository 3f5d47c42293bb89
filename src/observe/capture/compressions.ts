// The compressions that are read, and what can undo each.
import type { Transform } from 'node:stream';
import zlib from 'node:zlib';

export interface Compression {
  /** Also the name of its program. */
  name: string;
  /** Matches a file's first bytes, in hexadecimal. */
  magic: RegExp;
  program?: { args: string[]; debianPackage: string };
  /** Undefined where this Node has no decoder for it. */
  inNode?: () => NodeDecoder | undefined;
}

export interface NodeDecoder {
  stream: Transform;
  /** As much as expands to 32 MB at the worst. */
  stepBytes: number;
}

export const COMPRESSION_MAGIC_BYTES = 6;
const OUTPUT = { chunkSize: 256 * 1024 };

const COMPRESSIONS: Compression[] = [
  { name: 'gzip', magic: /^1f8b/, inNode: () => ({ stream: zlib.createGunzip(OUTPUT), stepBytes: 32 * 1024 }) },
  {
    name: 'zstd',
    // pzstd begins with a frame that is to be skipped.
    magic: /^(28b52ffd|5.2a4d18)/,
    program: { args: ['-dc', '--long=31'], debianPackage: 'zstd' },
    inNode: nodeZstd,
  },
  { name: 'xz', magic: /^fd377a585a00/, program: { args: ['-dc'], debianPackage: 'xz-utils' } },
  { name: 'bzip2', magic: /^425a683[1-9]/, program: { args: ['-dc'], debianPackage: 'bzip2' } },
  { name: 'lz4', magic: /^(04224d18|02214c18)/, program: { args: ['-dc'], debianPackage: 'lz4' } },
];

export function compressionOf(head: Buffer): Compression | undefined {
  const start = head.toString('hex', 0, COMPRESSION_MAGIC_BYTES);
  return COMPRESSIONS.find(({ magic }) => magic.test(start));
}

/** What Node has had since 22.15. */
interface Zstd {
  createZstdDecompress(options: object): Transform;
  zstdCompressSync(text: string): Buffer;
  zstdDecompressSync(bytes: Buffer): Buffer;
}

const ZSTD_WINDOW_LOG_MAX = 100;

function nodeZstd(): NodeDecoder | undefined {
  if (!('createZstdDecompress' in zlib)) return undefined;
  const zstd = zlib as unknown as Zstd;
  // Node 22 stops at the end of the first frame, and reports nothing.
  const frame = zstd.zstdCompressSync('x');
  if (zstd.zstdDecompressSync(Buffer.concat([frame, frame])).length < 2) return undefined;
  return { stream: zstd.createZstdDecompress({ ...OUTPUT, params: { [ZSTD_WINDOW_LOG_MAX]: 31 } }), stepBytes: 1024 };
}
