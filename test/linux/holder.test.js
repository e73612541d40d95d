import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, readdirSync, readFileSync } from 'node:fs';
import t from 'tap';
import { Holder } from '../../dist/linux/holder.js';
import { blockUntil, messagePair, whenReadable } from '../../dist/linux/messages.js';

const isClosed = (peer) => blockUntil('readable', peer, 0);
const openCount = () => readdirSync('/proc/self/fd').length;
const pidOf = (name) => Number(execFileSync('pgrep', ['-P', `${process.pid}`, '-f', `${name}$`]));

t.test('what a holder has taken stays open until its end', async (t) => {
  const [peer, held] = messagePair();
  const countBefore = openCount();
  const holder = await Holder.start('holder-test');
  await holder.take(held);
  t.same([isClosed(peer), holder.hasEnded], [false, false]);
  await holder.end();
  t.ok(isClosed(peer));
  t.equal(openCount(), countBefore - 1, 'no descriptor is left here');
  closeSync(peer);
});

t.test("a holder outlasts the daemon's signals, and tells when it has been killed", async (t) => {
  const [peer, held] = messagePair();
  const holder = await Holder.start('holder-test');
  await holder.take(held);
  const pid = pidOf('holder-test');
  const ignores = (signal) =>
    BigInt(`0x${/SigIgn:\s*(\w+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]}`) &
    (1n << (signal - 1n));
  while (!ignores(15n)) await new Promise(setImmediate);
  t.ok(ignores(1n) && ignores(2n));

  process.kill(pid, 'SIGKILL');
  await whenReadable(peer);
  while (!holder.hasEnded) await new Promise(setImmediate);
  const [latePeer, late] = messagePair();
  await t.rejects(holder.take(late), { message: /sendmsg/ });
  t.ok(isClosed(latePeer), 'what it could not take is closed');
  await holder.end();
});

t.test('a holder ends with the process that started it', async (t) => {
  const program = `
    import { Holder } from '${new URL('../../dist/linux/holder.js', import.meta.url)}';
    await (await Holder.start('holder-test')).take(3);
    process.kill(process.pid, 'SIGKILL');`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', program], {
    stdio: ['ignore', 'ignore', 'inherit', 'pipe'],
  });
  child.stdio[3].resume();
  t.same(await once(child, 'close'), [null, 'SIGKILL'], 'which closes what it held');
});
