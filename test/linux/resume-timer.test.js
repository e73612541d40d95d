import { spawnSync } from 'node:child_process';
import t from 'tap';

/** Runs a program that sets a timer of one second, does `more`, and stops itself. */
function runStopping(more, timeout) {
  const program = `
    import { ResumeTimer } from '${new URL('../../dist/linux/own-process.js', import.meta.url)}';
    const timer = new ResumeTimer();
    timer.resumeAfter(1);
    ${more}
    console.log('stopping');
    process.kill(process.pid, 'SIGSTOP');
    console.log('resumed');`;
  const options = { encoding: 'utf8', timeout, killSignal: 'SIGKILL' };
  return spawnSync(process.execPath, ['--input-type=module', '--eval', program], options).stdout;
}

t.test('it ends a SIGSTOP, unless it was cancelled', async (t) => {
  t.equal(runStopping('', 60_000), 'stopping\nresumed\n');
  t.equal(runStopping('timer.cancel();', 5000), 'stopping\n');
});
