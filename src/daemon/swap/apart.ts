import { fileURLToPath } from 'node:url';
import { runWithoutForking } from '../../linux/exec.js';

/** What the child prints, as JSON on its last line. */
export type ApartReply = { readonly devicePaths: string[] } | { readonly failure: string };

const quoted = (word: string): string => `'${word.replaceAll("'", `'\\''`)}'`;

/**
 * `swapOff` for the daemon itself. It runs in a process of its own, without the daemon's hardening, and the
 * serving thread neither forks nor waits for it.
 */
export async function swapOffApart(socketPath: string): Promise<string[]> {
  const program = fileURLToPath(new URL('apart-main.js', import.meta.url));
  // chrt at once, since even Node's start would eat the reserve that the daemon lives on.
  const words = ['chrt', '--other', '0', process.execPath, program, socketPath];
  const output = (await runWithoutForking(`exec ${words.map(quoted).join(' ')} </dev/null 2>&1`)).trim();
  const lastLine = output.slice(output.lastIndexOf('\n') + 1);
  if (!lastLine.startsWith('{')) throw new Error(`swapoff did not finish: ${lastLine || 'it was killed'}`);
  const reply = JSON.parse(lastLine) as ApartReply;
  if ('failure' in reply) throw new Error(reply.failure);
  return reply.devicePaths;
}
