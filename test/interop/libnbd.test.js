import t from 'tap';
import { startDaemon } from '../support/daemon.js';
import { MIB, libnbd, memoryStatistics, needs } from './tools.js';

const options = needs('libnbd');

t.test('clients of every handshake style share one device, at any offset and length', options, async (t) => {
  const daemon = await startDaemon(t, ['--size', '6G', '--listen', '127.0.0.1:0']);
  const [, tcpAddress] = await daemon.waitForLog(/listening on (127\.0\.0\.1:\d+)/);
  const [styles, mismatches] = await libnbd(
    daemon.uri(),
    `
tcp = nbd.NBD()
tcp.connect_uri('nbd://${tcpAddress}')
handles = [
    tcp,
    connect(),
    connect(lambda handle: handle.set_request_structured_replies(False)),
    connect(lambda handle: handle.set_handshake_flags(0)),
]
report([[handle.get_protocol(), bool(handle.get_structured_replies_negotiated())] for handle in handles])
random.seed(1)
model = bytearray(4 << 20)
base = (4 << 30) - (2 << 20)
mismatches = []
for step in range(1500):
    handle = random.choice(handles)
    length = random.randint(1, 3 << 20 if step % 100 == 0 else random.choice([10, 5000, 40000]))
    at = random.randint(0, len(model) - length)
    action = random.random()
    if action < 0.4:
        pattern = random.randbytes(random.choice([1, 700, 5000]))
        data = (pattern * (length // len(pattern) + 1))[:length]
        handle.pwrite(data, base + at, random.choice([0, nbd.CMD_FLAG_FUA]))
        model[at:at + length] = data
    elif action < 0.5:
        handle.zero(length, base + at, random.choice([0, nbd.CMD_FLAG_NO_HOLE, nbd.CMD_FLAG_FAST_ZERO]))
        model[at:at + length] = bytes(length)
    elif action < 0.55:
        handle.cache(length, base + at)
        handle.flush()
    elif handle.pread(length, base + at) != model[at:at + length]:
        mismatches.append(step)
for handle in handles:
    handle.shutdown()
if connect().pread(len(model), base) != model:
    mismatches.append('after the disconnect')
report(mismatches)
`,
  );
  const fixed = 'newstyle-fixed';
  t.same(styles, [
    [fixed, true],
    [fixed, true],
    [fixed, false],
    ['newstyle', false],
  ]);
  t.same(mismatches, []);

  const [afterLongestRequests] = await libnbd(
    daemon.uri(),
    `
handle = connect()
handle.zero(0xffffffff, 1)
handle.trim(0xffffffff, (2 << 30) + 1)
report(handle.pread(4 << 20, (4 << 30) - (2 << 20)) == bytes(4 << 20))
`,
  );
  t.ok(afterLongestRequests);
  t.same(await memoryStatistics(daemon), { originalBytes: 0, usedBytes: 0 });
});

t.test('bad requests and mem_limit give errors, and lose nothing', options, async (t) => {
  const daemon = await startDaemon(t, ['--size', '64M', '--mem-limit', '1M']);
  const [bad, full, kept, afterTrim] = await libnbd(
    daemon.uri(),
    `
handle = connect(lambda handle: handle.set_strict_mode(0))
end = handle.get_size()
old = b'old data' * 1000 + bytes(8192 - 8000)
handle.pwrite(old, 0)
report([
    errno_of(handle.pread, 2, end - 1),
    errno_of(handle.pwrite, b'xx', end - 1),
    errno_of(handle.zero, 1, end),
    errno_of(handle.trim, 1, 1 << 63),
    errno_of(handle.pread, 33 << 20, 0),
    errno_of(handle.pwrite, bytes(33 << 20), 0),
    errno_of(handle.pread, 1, 0, 0x80),
])
random.seed(2)
errors = {errno_of(handle.pwrite, random.randbytes(4096), page * 4096) for page in range(2, 400)}
report([sorted(map(str, errors)), errno_of(handle.pwrite, random.randbytes(2 << 20), 0)])
report(handle.pread(len(old), 0) == old)
handle.trim(512 << 10, 8192)
report(errno_of(handle.pwrite, random.randbytes(256 << 10), 8 << 20))
`,
  );
  t.same(bad, ['EINVAL', 'ENOSPC', 'ENOSPC', 'EINVAL', 'EINVAL', 'EINVAL', 'EINVAL']);
  t.same(full, [['ENOSPC', 'None'], 'ENOSPC']);
  t.ok(kept, 'a failed write leaves the old data');
  t.equal(afterTrim, null, 'a trim makes room');
  t.ok((await memoryStatistics(daemon)).usedBytes <= MIB);
});
