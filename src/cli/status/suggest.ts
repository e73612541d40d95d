import { defaultSocketPath } from '../../daemon/paths.js';
import { shellWord } from '../format.js';

/** A uzram command for the user to paste, which reaches the daemon on this socket. */
export function commandFor(socketPath: string, words: string): string {
  return `uzram ${words}${socketPath === defaultSocketPath() ? '' : ` --socket ${shellWord(socketPath)}`}`;
}
