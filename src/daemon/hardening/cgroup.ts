import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { readKernelFile, writeKernelFile } from '../../linux/kernel-files.js';
import { parseMountInfo } from '../../linux/proc-tables.js';

/** Shared by every daemon that no service manager has put in a group without swap. */
const GROUP_NAME = 'uzram';

function hierarchyPath(root: string): string | undefined {
  const mounts = parseMountInfo(readKernelFile(join(root, 'proc/self/mountinfo')) ?? '');
  const mount = mounts.find(({ type }) => type === 'cgroup2');
  return mount && join(root, mount.mountPoint);
}

/** Whether the process's cgroup, or one above it, may not swap. */
export function isKeptOutOfSwap(pid: number, root = '/'): boolean {
  const hierarchy = hierarchyPath(root);
  let group = /^0::(\/.*)$/m.exec(readKernelFile(join(root, `proc/${pid}/cgroup`)) ?? '')?.[1];
  if (hierarchy === undefined || group === undefined) return false;
  for (; ; group = dirname(group)) {
    if (readKernelFile(join(hierarchy, group, 'memory.swap.max')) === '0') return true;
    if (group === '/') return false;
  }
}

/**
 * Moves this process alone into a group that may not swap. Its present group is left as it is: other processes
 * live there, and systemd would undo a change. Memory from before the move stays with the old group.
 */
export function joinGroupWithoutSwap(root = '/'): void {
  const hierarchy = hierarchyPath(root);
  const hasMemory = (file: string): boolean =>
    hierarchy !== undefined && /\bmemory\b/.test(readKernelFile(join(hierarchy, file)) ?? '');
  if (hierarchy === undefined || !hasMemory('cgroup.controllers')) {
    throw new Error('the host has no cgroup v2 memory controller');
  }
  if (!hasMemory('cgroup.subtree_control')) {
    writeKernelFile(join(hierarchy, 'cgroup.subtree_control'), '+memory');
  }
  const group = join(hierarchy, GROUP_NAME);
  mkdirSync(group, { recursive: true });
  writeKernelFile(join(group, 'memory.swap.max'), 0);
  writeKernelFile(join(group, 'cgroup.procs'), process.pid);
}
