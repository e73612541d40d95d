import { spawnSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { PageSource } from '../../dist/cli/analyze/page-source.js';
import { tryPool } from '../../dist/cli/analyze/trials.js';
import { recommend } from '../../dist/cli/analyze/report.js';
import { availableCodecNames, createCodec } from '../../dist/codec/registry.js';
import { Region } from '../../dist/linux/memory.js';
import { createPool, poolNames } from '../../dist/pool/registry.js';
import { UZRAM, cleanEnvironment, runUzram, scratchDirectory } from '../support/daemon.js';
import { PAGE, manyPages, pageMakers } from '../support/pages.js';
import { seededRandom } from '../support/random.js';

t.setTimeout(300_000);

const random = seededRandom(1);
const directory = scratchDirectory(t);

function fileOf(name, bytes) {
  writeFileSync(join(directory, name), bytes);
  return join(directory, name);
}

const analyzeJson = async (...args) => JSON.parse((await runUzram(['analyze', '--json', ...args])).stdout);
const sizesOf = ({ algorithms }) =>
  algorithms.map(({ allocators }) => allocators.map((each) => each.memoryBytes));

const text = manyPages(random, 260, pageMakers.text);
const noise = manyPages(random, 10, pageMakers.incompressible);
const mixed = Buffer.concat([text, noise, manyPages(random, 7, pageMakers.sameFilled), Buffer.alloc(100)]);
const mixedPath = fileOf('mixed', mixed);

t.test('the figures are those of the real codec and pool, from a file or a pipe', async (t) => {
  const analysis = await analyzeJson(mixedPath);
  t.match(analysis, { sizeBytes: mixed.length, sampled: false, pages: 278, sameFilledPages: 8 });
  t.same(
    analysis.algorithms.map(({ algorithm, allocators }) => [
      algorithm,
      allocators.map((each) => each.allocator),
    ]),
    availableCodecNames().map((name) => [name, poolNames]),
  );

  const [codec, pool] = [createCodec({ name: 'zstd' }), createPool('zsmalloc')];
  const [input, output] = [new Region(text.length), new Region(2 * PAGE)];
  text.copy(input.bytes);
  const sizes = Array.from({ length: 270 }, (_, page) =>
    page < 260 ? codec.compress(input.address + page * PAGE, PAGE, output.address) : PAGE,
  );
  for (const sizeBytes of sizes) pool.allocate(sizeBytes);
  const compressedBytes = sizes.reduce((sum, sizeBytes) => sum + sizeBytes);
  t.match(analysis.algorithms.find(({ algorithm }) => algorithm === 'zstd').allocators[0], {
    compressedBytes,
    memoryBytes: pool.totalBytes,
    hugePages: 10,
    estimated: false,
    ratio: (278 * PAGE) / pool.totalBytes,
    overheadPercent: (100 * (pool.totalBytes - compressedBytes)) / compressedBytes,
  });

  const piped = spawnSync(process.execPath, [UZRAM, 'analyze', '--json', '-'], {
    input: mixed,
    env: cleanEnvironment(),
  });
  t.match(JSON.parse(piped.stdout), { file: 'standard input', sizeBytes: mixed.length, pages: 278 });
  t.same(sizesOf(JSON.parse(piped.stdout)), sizesOf(analysis));
});

t.test('the report names everything, fits 80 columns, and draws no progress into a pipe', async (t) => {
  const { code, stdout, stderr } = await runUzram(['analyze', mixedPath]);
  t.same([code, stderr], [0, '']);
  t.match(stdout, /mixed: 1.08 MiB, 278 pages, 8 same-filled\n/);
  t.match(stdout, /^Recommended: uzram serve --algorithm \w+ --pool zsmalloc$/m);
  for (const name of [...poolNames, ...availableCodecNames()])
    t.match(stdout, new RegExp(`^${name} +\\d`, 'm'));
  t.notMatch(stdout, /NaN|Infinity|undefined|null|^(?!.*mixed:).{81}/m);
});

t.test('data with nothing to compress gets a plain answer', async (t) => {
  for (const [name, bytes, finding] of [
    ['empty', '', /0 pages.*no data/s],
    ['zeros', Buffer.alloc(3 * PAGE), /one repeated word/],
    ['noise', noise, /hardly compresses/],
  ]) {
    const { code, stdout } = await runUzram(['analyze', fileOf(name, bytes)]);
    t.equal(code, 0);
    t.match(stdout, finding);
    t.notMatch(stdout, /NaN|Infinity/);
  }
});

t.test('bad input is refused with its cause', async (t) => {
  for (const [args, code, stderr] of [
    [[join(directory, 'absent')], 1, /cannot open .*absent: no such file or directory\n$/],
    [[directory], 1, /cannot read .*: it is a directory\n$/],
    [['--sample', 'lots', mixedPath], 2, /--sample: "lots" is not a size/],
    [['--sample', '256', mixedPath], 2, /less than a page/],
  ]) {
    t.match(await runUzram(['analyze', ...args]), { code, stdout: /^$/, stderr });
  }
});

t.test('a sample comes from the whole of a file, and from the start of what has no end', async (t) => {
  const pages = Array.from({ length: 1000 }, (_, page) =>
    Buffer.alloc(PAGE, Buffer.from(Uint16Array.of(page).buffer)),
  );
  const source = new PageSource(fileOf('numbered', Buffer.concat(pages)), 100);
  t.same([await source.nextBatch(), await source.nextBatch(), source.isSample], [100, 0, true]);
  const taken = Array.from({ length: 100 }, (_, page) => source.batch.bytes.readUInt16LE(page * PAGE));
  t.ok(taken.every((page, index) => Math.floor(page / 10) === index));
  t.equal(new Set(taken.map((page) => page % 10)).size, 10, 'in step with no period');
  source.close();

  const sparse = fileOf('sparse', '');
  truncateSync(sparse, 2 ** 40);
  t.match(await analyzeJson('--sample', '1M', sparse), { sizeBytes: 2 ** 40, sampled: true, pages: 256 });
  t.match(await analyzeJson('--sample', '1M', '/dev/zero'), { sizeBytes: null, sampled: true, pages: 256 });
});

t.test('a pool too large to try is estimated to within one percent', async (t) => {
  const pagesBySize = new Float64Array(PAGE + 1);
  const pool = createPool('zsmalloc');
  for (let count = 0; count < 70_000; count++) {
    const sizeBytes = random.between(20, PAGE);
    pagesBySize[sizeBytes]++;
    pool.allocate(sizeBytes);
  }
  const { estimated, memoryBytes } = tryPool('zsmalloc', pagesBySize);
  t.ok(estimated && Math.abs(memoryBytes / pool.totalBytes - 1) < 0.01);
  pool.destroy();
});

t.test('the recommendation pays time only for a real gain in size', async (t) => {
  const codec = (algorithm, compressedBytes, compressMicroseconds) => ({
    algorithm,
    compressedBytes,
    ratio: 400 / compressedBytes,
    compressMicroseconds,
    decompressMicroseconds: 0,
    allocators: [
      { allocator: 'zsmalloc', memoryBytes: 100 },
      { allocator: 'vstore', memoryBytes: 96 },
    ],
  });
  const choose = (...algorithms) => recommend({ pages: 10_000, sameFilledPages: 0, algorithms });
  t.equal(choose(codec('lz4', 110, 5), codec('zstd', 100, 20)).algorithm, 'lz4');
  t.same(choose(codec('lz4', 150, 5), codec('zstd', 100, 20), codec('deflate', 95, 80)), {
    algorithm: 'zstd',
    allocator: 'zsmalloc',
    reasons: [
      'zstd is the fastest algorithm within 15% of the smallest size.',
      'If latency matters more, lz4 is 4.0 times as fast and 50% larger.',
      'zsmalloc can compact, so it stays dense when data is discarded.',
      'For data that is written once, vstore takes 4% less memory.',
      'This makes a small pool: in a large one, the overheads are lower.',
    ],
  });
});
