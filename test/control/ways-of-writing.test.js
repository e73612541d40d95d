import t from 'tap';
import { fuseSkipReason, startTestControl } from '../support/control.js';

// Each one writes a different number, which stands for N, to writeback_limit, which stands for F.
const WAYS = [
  'echo N > F',
  'echo -n N > F',
  '/bin/echo N > F',
  'printf N > F',
  "printf 'N\\r\\n' > F",
  "printf ' \\tN  \\n' > F",
  "printf 'N\\0' > F",
  'echo N >> F',
  'printf N >> F',
  'echo N | tee F',
  'echo N | tee -a F',
  'cat > F <<< N',
  'echo N | dd of=F',
  'echo N > "$0.value" && cp "$0.value" F',
  "sh -c 'echo N > F'",
  'exec 3> F; echo 1 >&3; echo N >&3',
  `/usr/bin/python3 -c "open('F', 'w').write('N')"`,
  `node -e "fs.writeFileSync('F', 'N')"`,
];

for (const mode of ['fuse', 'files']) {
  t.test(mode, { skip: mode === 'fuse' && fuseSkipReason() }, async (t) => {
    const { shell, client, logLines } = await startTestControl(t, mode);
    const get = (name) => client.get(`zram0/${name}`);

    for (const [index, way] of WAYS.entries()) {
      const { status } = await shell(way.replace('N', 100 + index).replace(/\bF\b/, 'writeback_limit'));
      t.same([status, await get('writeback_limit')], [0, `${100 + index}\n`], way);
    }

    await shell(`
      : > disksize
      printf 'ZSTD\\r\\n' > comp_algorithm
      echo ' Algo=Deflate   PRIORITY=2 ' > recomp_algorithm
      echo ZBUD > zpool
      echo y > damon/enabled
      echo '1.5 gib' > disksize
      echo ALL > idle`);
    t.match(await get('comp_algorithm'), '[zstd]');
    t.match(await get('recomp_algorithm'), /^#2: .*\[deflate\]/);
    t.match(await get('zpool'), '[zbud]');
    t.equal(await get('damon/enabled'), 'Y\n');
    t.equal(await get('disksize'), '1610612736\n');
    t.same(
      logLines.filter((line) => line.includes('refused to')),
      [],
    );

    await shell('head -c 100000 /dev/zero | tr "\\0" 1 > writeback_limit');
    t.match(await get('last_error'), /over 4096 bytes/);
    await shell('echo > writeback_limit');
    t.match(await get('last_error'), /not ""/);
  });
}
