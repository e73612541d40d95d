import { PAGE_BYTES } from '../../linux/memory.js';

const KIB = 1024;
const MD_MAGIC = '\xfc\x4e\x2b\xa9';

/** What it is, where its magic bytes lie, and the bytes. */
type Signature = readonly [description: string, offset: number, magic: string];

/** The first match names the store, so the vaguest come last. */
const SIGNATURES_FROM_START: readonly Signature[] = [
  ['a LUKS volume', 0, 'LUKS\xba\xbe'],
  ['an XFS file system', 0, 'XFSB'],
  ['a squashfs image', 0, 'hsqs'],
  ['a cramfs image', 0, '\x45\x3d\xcd\x28'],
  ['a BFS file system', 0, '\xce\xfa\xad\x1b'],
  ['a qcow2 image', 0, 'QFI\xfb'],
  ['a VMDK image', 0, 'KDMV'],
  ['a VHD image', 0, 'conectix'],
  ['a VHDX image', 0, 'vhdxfile'],
  ['a VDI image', 64, '\x7f\x10\xda\xbe'],
  ['a Ceph BlueStore device', 0, 'bluestore block device'],
  ['a dm-verity hash device', 0, 'verity\0\0'],
  ['a dm-integrity device', 0, 'integrt\0'],
  ['a VDO volume', 0, 'dmvdo001'],
  ['an APFS container', 32, 'NXSB'],
  ['an md RAID member', 0, MD_MAGIC],
  ['an md RAID member', 4 * KIB, MD_MAGIC],
  ['a bcache device', 4 * KIB + 24, '\xc6\x85\x73\xf6\x4e\x1a\x45\xca'],
  ['a bcachefs file system', 4 * KIB + 24, '\xc6\x85\x73\xf6\x66\xce\x90\xa9'],
  ...[0, 512, 1024, 1536].map((offset): Signature => ['an LVM physical volume', offset, 'LABELONE']),
  ['a ZFS pool member', 128 * KIB - 40, '\x11\x7a\x0c\xb1\x7a\xda\x10\x02'],
  ['a btrfs file system', 64 * KIB + 64, '_BHRfS_M'],
  ['a ReiserFS file system', 64 * KIB + 52, 'ReIsEr'],
  ['a GFS2 file system', 64 * KIB, '\x01\x16\x19\x70'],
  ['an OCFS2 file system', 8 * KIB, 'OCFSV2'],
  ['a JFS file system', 32 * KIB, 'JFS1'],
  ['an ISO 9660 image', 32 * KIB + 1, 'CD001'],
  ['a UDF file system', 32 * KIB + 1, 'BEA01'],
  ['an F2FS file system', KIB, '\x10\x20\xf5\xf2'],
  ['an EROFS image', KIB, '\xe2\xe1\xf5\xe0'],
  ['an HFS+ file system', KIB, 'H+\0\x04'],
  // The signature ends the first page, of whatever size the host's pages are.
  ...[4, 16, 64].flatMap((pageKiB): Signature[] => [
    ['a swap area', pageKiB * KIB - 10, 'SWAPSPACE2'],
    ['a hibernation image', pageKiB * KIB - 10, 'S1SUSPEND'],
    ['a hibernation image', pageKiB * KIB - 10, 'ULSUSPEND'],
  ]),
  ['a BitLocker volume', 3, '-FVE-FS-'],
  ['an NTFS file system', 3, 'NTFS    '],
  ['an exFAT file system', 3, 'EXFAT   '],
  ['a FAT file system', 54, 'FAT1'],
  ['a FAT file system', 82, 'FAT32   '],
  ['a GPT partition table', 512, 'EFI PART'],
  ['a GPT partition table', 4 * KIB, 'EFI PART'],
  ['an ext2, ext3 or ext4 file system', KIB + 56, '\x53\xef'],
  ['a NILFS2 file system', KIB + 6, '\x34\x34'],
  ...['\x7f\x13', '\x8f\x13', '\x68\x24', '\x78\x24'].map((magic): Signature => [
    'a Minix file system',
    KIB + 16,
    magic,
  ]),
  ['a Minix file system', KIB + 24, '\x5a\x4d'],
  ['an MBR partition table', 510, '\x55\xaa'],
];

/** md's formats 1.0 and 0.90 keep their superblock near the end. Nobody makes an array of less than 1 MiB. */
function mdTailBlocks(blockCount: number): number[] {
  return blockCount < 256 ? [] : [blockCount - (blockCount % 16) - 16, blockCount - 2];
}

/** Block 0 of a store that uzram has prepared. It fills the block, so that any formatter's write there shows. */
export function markerBlock(createdByUzram: boolean): Buffer {
  return Buffer.alloc(PAGE_BYTES, `uzram backing store, ${createdByUzram ? 'temporary' : 'permanent'}\n`);
}

export const MAX_RESERVED_BLOCKS = 5;

/**
 * The marker's block, and those where something can be set up without a write to block 0: md, bcache, ReiserFS
 * and GFS2. Since they never hold pages, a signature in one of them is real.
 */
export function reservedBlocksOf(blockCount: number): number[] {
  return [...[0, 1, 16].filter((block) => block === 0 || block < blockCount), ...mdTailBlocks(blockCount)];
}

export type Contents =
  | { readonly kind: 'uzram'; readonly createdByUzram: boolean }
  | { readonly kind: 'signature'; readonly description: string }
  | { readonly kind: 'data' | 'blank' };

/** Gives a block's bytes, which may be overwritten by the next call; zeros past the end of the store. */
type ReadBlock = (block: number) => Promise<Buffer>;

async function findSignature(
  read: ReadBlock,
  blockCount: number,
  within?: number[],
): Promise<string | undefined> {
  const atEnd = mdTailBlocks(blockCount).map((block): Signature => [
    'an md RAID member',
    block * PAGE_BYTES,
    MD_MAGIC,
  ]);
  const blocks = new Map<number, string>();
  for (const [description, offset, magic] of [...atEnd, ...SIGNATURES_FROM_START]) {
    const block = Math.floor(offset / PAGE_BYTES);
    if (within && !within.includes(block)) continue;
    const text = blocks.get(block) ?? (await read(block)).toString('latin1');
    blocks.set(block, text);
    if (text.startsWith(magic, offset % PAGE_BYTES)) return description;
  }
  return undefined;
}

const SAMPLED_BLOCKS = 64;

/** Looks at the first blocks, and at more spread evenly up to the last: a store can be too large to read whole. */
async function looksBlank(read: ReadBlock, blockCount: number): Promise<boolean> {
  const zeros = Buffer.alloc(PAGE_BYTES);
  const samples = new Set<number>();
  for (let index = 0; index < SAMPLED_BLOCKS; index++) {
    samples.add(Math.min(index, blockCount)).add(Math.floor((blockCount * (index + 1)) / SAMPLED_BLOCKS));
  }
  samples.add(Math.max(0, blockCount - 1));
  for (const block of samples) if (!(await read(block)).equals(zeros)) return false;
  return true;
}

export async function identifyContents(read: ReadBlock, blockCount: number): Promise<Contents> {
  const first = await read(0);
  const createdByUzram = [true, false].find((created) => first.equals(markerBlock(created)));
  // Pages that we stored may look like anything.
  const within = createdByUzram === undefined ? undefined : reservedBlocksOf(blockCount);
  const description = await findSignature(read, blockCount, within);
  if (description) return { kind: 'signature', description };
  if (createdByUzram !== undefined) return { kind: 'uzram', createdByUzram };
  return { kind: (await looksBlank(read, blockCount)) ? 'blank' : 'data' };
}
