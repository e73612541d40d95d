import { hostPageBytes } from '../../dist/linux/memory.js';

const pagesOf = (mib) => (mib * 2 ** 20) / hostPageBytes;

/** /proc/zoneinfo for one node, from `{ NAME: [MANAGED_MIB, PROTECTED_MIB] }`. */
export function zoneInfo(zones, node = 0) {
  const describe = ([name, [managed, kept = 0]]) =>
    `Node ${node}, zone ${name.padStart(8)}\n  pages free     7\n        present  ${pagesOf(managed)}\n` +
    `        managed  ${pagesOf(managed)}\n        cma      0\n        protection: (0, 0, ${pagesOf(kept)}, 0)\n`;
  return Object.entries(zones).map(describe).join('');
}

/** /proc/buddyinfo, from `{ NAME: FREE_MIB }`. The pages are spread over the orders. */
export function buddyInfo(zones) {
  const describe = ([name, mib]) => {
    const pages = pagesOf(mib);
    const counts = Array.from({ length: 11 }, (_, order) =>
      order < 10 ? (pages >> order) & 1 : pages >> 10,
    );
    return `Node 0, zone ${name.padStart(8)} ${counts.map((count) => `${count}`.padStart(6)).join(' ')} \n`;
  };
  return Object.entries(zones).map(describe).join('');
}
