import type { Settings } from '../../daemon/config/settings.js';
import { defaultSocketPath } from '../../daemon/paths.js';
import { formatSize, shellWord } from '../format.js';

/** How to run this same program from the shell that started it. */
function programWord(): string {
  const [, script] = process.argv;
  const pathDirectories = (process.env.PATH ?? '').split(':');
  return pathDirectories.some((directory) => script === `${directory}/uzram`) ? 'uzram' : shellWord(script);
}

/** What a person who has just started the daemon would type next. */
export function describeNextSteps({ socketPath, controlPath, devices, harden }: Settings): string {
  const [{ name, sizeBytes }] = devices;
  const uzram = programWord();
  const isRoot = process.geteuid?.() === 0;
  const namedSocket = ` --socket ${shellWord(socketPath)}`;
  const socket = socketPath === defaultSocketPath() ? '' : namedSocket;
  const exportName = name === 'zram0' ? '' : ` --export ${name}`;
  const uri = `nbd+unix:///${name}?socket=${socketPath.split('/').map(encodeURIComponent).join('/')}`;
  const steps = [
    !sizeBytes && ['Give it a size:', `${uzram} set${socket} ${name} disksize 1G`],
    ['Use it as a disk:', `nbdinfo ${shellWord(uri)}`],
    isRoot && harden && ['Swap on it:', `${uzram} swapon${socket}${exportName}`],
    ['See what it holds:', `${uzram} status${socket}`],
    ['Steer it like zram:', `ls ${shellWord(`${controlPath}/${name}`)}`],
    ['Stop it:', `Ctrl-C, or kill ${process.pid}`],
  ].filter((step) => step !== false);
  const shown = devices
    .slice(0, 4)
    .map(
      (device) => `${device.name} (${device.sizeBytes ? formatSize(device.sizeBytes.value) : 'no size yet'})`,
    );
  const more = devices.length > shown.length ? ` and ${devices.length - shown.length} more` : '';
  return [
    `uzram is serving ${shown.join(', ')}${more}. In another terminal:`,
    ...steps.map(([purpose, command]) => `  ${purpose.padEnd(20)}${command}`),
    '',
  ].join('\n');
}
