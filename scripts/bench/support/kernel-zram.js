import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { guestSkipReason, runInGuest } from '../../../test/support/guest.js';
import { kernelFolder } from '../../../test/support/guest/kernel.js';
import { cacheFolder } from '../corpus.js';

export function guestKernelRelease() {
  const obstacle = guestSkipReason();
  if (obstacle) throw new Error(obstacle);
  return readdirSync(join(kernelFolder(), 'lib/modules'))[0];
}

/** What a script printed in a guest. Throws if it failed, or hung before it had printed the line `mayHangAfter`. */
export async function guestOutput(script, { mayHangAfter, ...options }) {
  const { status, output, hang } = await runInGuest(`set -euo pipefail\n${script}`, options);
  const isExpected = hang && mayHangAfter && output.split('\n').includes(mayHangAfter);
  if (status !== 0 && !isExpected)
    throw new Error(`the guest failed (${hang ?? `status ${status}`}):\n${output}`);
  return output;
}

/**
 * Kernel zram's mem_used_total for the corpus, as `{ lz4, zstd }`. It depends only on the bytes and the kernel,
 * so it is measured once for each pair.
 */
export async function kernelUsedBytes({ corpus, log }) {
  const release = guestKernelRelease();
  const cachePath = join(cacheFolder, `kernel-${release}-${corpus.id}.json`);
  if (!existsSync(cachePath)) {
    log(`filling the zram of Linux ${release} in a guest, once for this corpus`);
    const script = `
      for algorithm in lz4 zstd; do
        echo $algorithm >/sys/block/zram0/comp_algorithm
        echo ${corpus.sizeBytes} >/sys/block/zram0/disksize
        dd if=${basename(corpus.path)} of=/dev/zram0 bs=4M iflag=fullblock oflag=direct status=none
        echo "$algorithm: $(cat /sys/block/zram0/mm_stat)"
        echo 1 >/sys/block/zram0/reset
      done`;
    const output = await guestOutput(script, {
      cpus: 1,
      cwd: dirname(corpus.path),
      stallSeconds: 900,
      timeoutSeconds: 1800,
    });
    const rows = [...output.matchAll(/^(lz4|zstd): +(\d+) +\d+ +(\d+)/gm)];
    if (rows.filter(([, , originalBytes]) => Number(originalBytes) === corpus.sizeBytes).length !== 2) {
      throw new Error(`kernel zram did not take the whole corpus:\n${output}`);
    }
    writeFileSync(
      cachePath,
      JSON.stringify(Object.fromEntries(rows.map(([, name, , used]) => [name, Number(used)]))),
    );
  }
  return JSON.parse(readFileSync(cachePath, 'utf8'));
}
