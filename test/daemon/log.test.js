import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { ControlClient } from '../../dist/control/socket/client.js';
import { LogSink, MAX_BACKLOG_BYTES, styleLine } from '../../dist/daemon/log.js';
import { scratchDirectory, startDaemon, waitFor } from '../support/daemon.js';

const { O_RDONLY, O_WRONLY, O_NONBLOCK } = fs.constants;

function openPipe(t, writerFlags = 0) {
  const path = join(scratchDirectory(t), 'pipe');
  execFileSync('mkfifo', [path]);
  const reader = fs.openSync(path, O_RDONLY | O_NONBLOCK);
  return { reader, writer: fs.openSync(path, O_WRONLY | writerFlags) };
}

function readAvailable(fd) {
  const buffer = Buffer.alloc(65536);
  try {
    return buffer.toString('utf8', 0, fs.readSync(fd, buffer));
  } catch (error) {
    if (error.code === 'EAGAIN') return '';
    throw error;
  }
}

for (const [kind, flags] of Object.entries({ blocking: 0, 'non-blocking': O_NONBLOCK })) {
  t.test(`a stuck reader of a ${kind} pipe loses whole lines, and is told how many`, async (t) => {
    const { reader, writer } = openPipe(t, flags);
    const sink = new LogSink(writer, (lines) => sink.write(`dropped ${lines}\n`));
    let sent = 0;
    do {
      for (let count = 0; count < 100; count++) sink.write(`${sent++} ${'é'.padEnd(90, '.')}\n`);
    } while ((await sink.flush(20)) || sent < 3000);

    let text = '';
    await waitFor('the count', () => /dropped \d+\n$/.test((text += readAvailable(reader))));
    const kept = text.match(/^\d+(?= é\.{89}$)/gm).map(Number);
    const dropped = text.match(/(?<=^dropped )\d+$/gm).map(Number);
    t.equal(kept.length + dropped.reduce((sum, count) => sum + count), sent);
    t.ok(
      kept.every((number, index) => index === 0 || number > kept[index - 1]),
      'in order',
    );
    t.ok(
      text.length <= 65536 + MAX_BACKLOG_BYTES + 100,
      'no more was held than the pipe and the backlog take',
    );
  });
}

const brokenLogs = {
  'a reader that is stuck': (t) => openPipe(t).writer,
  'a reader that has left'(t) {
    const { reader, writer } = openPipe(t);
    fs.closeSync(reader);
    return writer;
  },
  'a full disk': () => fs.openSync('/dev/full', 'w'),
};

for (const [name, open] of Object.entries(brokenLogs)) {
  t.test(`the daemon serves, and stops, with ${name}`, async (t) => {
    const daemon = await startDaemon(t, ['--size', '1M', '--threads', '1'], { stderr: open(t) });
    const client = new ControlClient(`${daemon.control}.sock`);
    // Each refusal is a line of over 400 bytes: together, more than a pipe and the backlog hold.
    for (let count = 0; count < 400; count++)
      await client.set('zram0/mem_limit', 'x'.repeat(200)).catch(() => {});
    t.equal(await client.get('zram0/disksize'), '1048576\n');
    t.equal(await daemon.stop(), 0);
  });
}

t.test('people and the journal get plain lines that a client cannot forge', async (t) => {
  const line = JSON.stringify({ level: 40, time: 0, msg: 'no "a\n<0>b\x1b[2J"', pid: 7 });
  t.equal(styleLine(line, 'journal'), '<4>no "a\\x0a<0>b\\x1b[2J" pid=7\n');
  t.match(styleLine(line, 'terminal'), /^\d\d:\d\d:00 warning: no "a\\x0a<0>b\\x1b\[2J" pid=7\n$/);
  const failure = JSON.stringify({ level: 50, time: 0, msg: 'oops', err: { stack: 'Error: x\n at y' } });
  t.equal(styleLine(failure, 'journal'), '<3>oops\n<3>Error: x\n<3> at y\n');
});
