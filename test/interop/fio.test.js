import t from 'tap';
import { startDaemon } from '../support/daemon.js';
import { GIB, MIB, needs, run } from './tools.js';

const JOB_BYTES = 8 * MIB;

t.test('fio verifies what it wrote', needs('fio'), async (t) => {
  const daemon = await startDaemon(t, ['--size', '8G', '--threads', '2']);
  for (const [name, jobs, ...flags] of [
    ['pages, on one connection', 1, '--bs=4k', '--iodepth=32'],
    ['parts of pages, on four connections', 4, '--bsrange=512-12k', '--iodepth=16'],
    ['large requests, on two connections', 2, '--bsrange=128k-2m', '--iodepth=8'],
  ]) {
    // The jobs' ranges start just below 4 GiB, and meet in the middle of a page.
    const output = await run(
      'fio',
      [
        ...['--name=verify', '--ioengine=nbd', `--uri=${daemon.uri()}`, '--rw=randwrite', ...flags],
        ...[`--numjobs=${jobs}`, `--size=${JOB_BYTES}`, `--offset_increment=${JOB_BYTES}`],
        ...[`--offset=${4 * GIB - MIB - (jobs > 1 ? 512 : 0)}`, '--buffer_compress_percentage=60'],
        ...[
          '--verify=crc32c',
          '--verify_backlog=256',
          '--verify_fatal=1',
          '--group_reporting',
          '--output-format=json',
        ],
      ],
      { cwd: daemon.directory },
    );
    const [{ error, read, write }] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
    t.equal(error, 0, name);
    t.ok(
      write.io_bytes > (jobs * JOB_BYTES) / 2 && read.io_bytes >= write.io_bytes,
      `${read.io_bytes} bytes checked`,
    );
  }
});
