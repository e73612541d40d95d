import { compiledProgram } from './compile.js';

/** For use on the host. In the guest it is on PATH. */
export function memoryHogPath() {
  return compiledProgram('memory-hog');
}
