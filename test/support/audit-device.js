import { Kind, kindOf, positionOf, priorityOf, sizeOf } from '../../dist/device/store/slot.js';
import { PAGE } from './pages.js';

/** Counts a quiet device's contents afresh from its slots. Gives that count beside the device's own. */
export function auditDevice({ device, store, stats }) {
  const { slots } = store;
  const { table } = store.groups;
  const tierPages = { same: 0, fast: 0, recompressed: 0, grouped: 0, backing: 0 };
  const counted = { originalBytes: 0, compressedBytes: 0, hugePages: 0, deadGroupMembers: 0, tierPages };
  const blocks = new Set();
  const groups = new Map();
  const hiddenFromScans = [];
  const useBlocks = (position, sizeBytes) => {
    for (let block = Math.floor(position / PAGE); block * PAGE < position + sizeBytes; block++)
      blocks.add(block);
  };
  for (let index = slots.nextStored(0); index < slots.pageCount; index = slots.nextStored(index + 1)) {
    const meta = slots.meta(index);
    const low = slots.low(index);
    counted.originalBytes += PAGE;
    if (store.isResident(index, meta) && slots.nextMarked(index, index + 1) !== index)
      hiddenFromScans.push(index);
    if (kindOf(meta) === Kind.same) {
      tierPages.same++;
    } else if (kindOf(meta) === Kind.pooled) {
      tierPages[priorityOf(meta) === 0 ? 'fast' : 'recompressed']++;
      counted.compressedBytes += sizeOf(meta);
      counted.hugePages += Number(sizeOf(meta) === PAGE);
    } else if (kindOf(meta) === Kind.backed) {
      tierPages.backing++;
      useBlocks(positionOf(meta, low), sizeOf(meta));
    } else {
      tierPages[table.isBacked(low) ? 'backing' : 'grouped']++;
      groups.set(low, (groups.get(low) ?? 0) + 1);
    }
  }
  for (const [id, live] of groups) {
    counted.deadGroupMembers += table.memberCount(id) - live;
    if (table.isBacked(id)) useBlocks(table.place(id), table.sizeBytes(id));
    else counted.compressedBytes += table.sizeBytes(id);
  }
  Object.assign(counted, { groups: groups.size, backingBlocks: blocks.size });
  const reported = Object.fromEntries(Object.keys(counted).map((name) => [name, stats[name]]));
  counted.mostlyDeadGroups = [...groups.keys()].filter((id) => store.groups.isMostlyDead(id)).length;
  reported.mostlyDeadGroups = store.groups.mostlyDeadGroups;
  Object.assign(reported, { hiddenFromScans, writesUnderWay: device.started.requests.slow.stagings.size });
  Object.assign(counted, { hiddenFromScans: [], writesUnderWay: 0 });
  return [reported, counted];
}
