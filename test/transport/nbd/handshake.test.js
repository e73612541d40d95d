import t from 'tap';
import { MemoryDevice } from './support/memory-device.js';
import { startServer } from './support/raw-client.js';
import {
  CMD,
  EINVAL,
  ERR,
  GREETING,
  MIB,
  OPT,
  REP,
  infoData,
  join,
  metaData,
  option,
  string,
  u16,
  u32,
  u64,
} from './support/wire.js';

const SIMPLE_FLAGS = 0b1101_0110_1101;
const DF_FLAG = 1 << 7;
const brief = (replies) => replies.map(({ type, data }) => [type, data]);
const ACK = [REP.ack, join()];
const others = { zram1: new MemoryDevice(MIB), zram2: new MemoryDevice(0) };

t.test('LIST and INFO describe exports without attaching', async (t) => {
  const { negotiating, device } = await startServer(t, { others });
  const client = await negotiating();
  t.same(client.greeting, GREETING);
  const listed = ['zram0', 'zram1'].map((name) => [REP.server, string(name)]);
  t.same(brief(await client.option(OPT.list)), [...listed, ACK]);
  t.same(brief(await client.option(OPT.info, infoData('', [1, 2, 3, 999]))), [
    [REP.info, join(u16(1), 'zram0')],
    [REP.info, join(u16(3), u32(1), u32(4096), u32(32 * MIB))],
    [REP.info, join(u16(0), u64(64 * MIB), u16(SIMPLE_FLAGS))],
    ACK,
  ]);
  await client.option(OPT.structured);
  t.same(brief(await client.option(OPT.info, infoData('zram1'))), [
    [REP.info, join(u16(0), u64(MIB), u16(SIMPLE_FLAGS | DF_FLAG))],
    ACK,
  ]);
  t.equal(device.attached, 0);
  t.same(brief(await client.option(OPT.abort, 'ignored')), [ACK]);
  t.equal(await client.closed(), 0);
});

t.test('a bad option gets its error, and the handshake goes on', async (t) => {
  const { negotiating, device } = await startServer(t, { others });
  const client = await negotiating();
  for (const [code, data, type, message] of [
    [OPT.go, infoData('nope'), ERR.unknown, /no export "nope".*zram0, zram1/],
    [OPT.go, infoData('zram2'), ERR.unknown, /zram2 has no size.*disksize/],
    [OPT.info, infoData('zram2'), ERR.unknown, /disksize/],
    [OPT.go, infoData('x'.repeat(4097)), ERR.tooBig, /4096/],
    [OPT.go, '', ERR.invalid, /cut short/],
    [OPT.go, join(u32(0xffffffff), u16(0)), ERR.invalid, /cut short/],
    [OPT.go, join(string(''), u16(2), u16(3)), ERR.invalid, /cut short/],
    [OPT.go, join(infoData(''), 'x'), ERR.invalid, /excess/],
    [OPT.list, 'x', ERR.invalid, /excess/],
    [OPT.structured, 'x', ERR.invalid, /excess/],
    [OPT.setMeta, metaData('', ['base:allocation']), ERR.invalid, /structured/],
    [OPT.listMeta, join(string(''), u32(0xffffffff)), ERR.invalid, /cut short/],
    [OPT.listMeta, metaData('nope', []), ERR.unknown, /nope/],
    [OPT.startTls, '', ERR.unsup, /TLS/],
    [11, '', ERR.unsup, /11/],
    [0xffffffff, Buffer.alloc(65536), ERR.unsup, /not supported/],
    [OPT.go, Buffer.alloc(65537), ERR.tooBig, /65536/],
  ]) {
    const [reply] = await client.option(code, data);
    t.same([reply.option, reply.type], [code, type]);
    t.match(reply.data.toString(), message);
  }
  t.equal((await client.option(OPT.go, infoData(''))).at(-1).type, REP.ack);
  t.match(await client.call({ command: CMD.read, length: 1 }), { error: 0, simple: true });
  t.equal(device.attached, 1);
});

t.test('a huge option is refused before its data arrives', async (t) => {
  const client = await (await startServer(t)).negotiating();
  client.send('IHAVEOPT', u32(OPT.go), u32(0xffffffff));
  t.equal((await client.optionReplies())[0].type, ERR.tooBig);
});

t.test('EXPORT_NAME pads its answer unless told not to', async (t) => {
  const { greeted } = await startServer(t);
  for (const [clientFlags, paddingBytes] of [
    [0, 124],
    [1, 124],
    [3, 0],
  ]) {
    const client = await greeted();
    client.send(u32(clientFlags), option(OPT.exportName, 'zram0'));
    t.same(
      await client.bytes(10 + paddingBytes),
      join(u64(64 * MIB), u16(SIMPLE_FLAGS), Buffer.alloc(paddingBytes)),
    );
    t.equal((await client.call({ command: CMD.flush })).error, 0);
  }
});

t.test('what has no error reply closes the connection, and the log says why', async (t) => {
  const { greeted, logged, device } = await startServer(t, { others });
  for (const [bytes, reason] of [
    [join('GET / HTTP/1.1\r\n\r\n'), /may not speak NBD/],
    [u32(7), /flags are unknown/],
    [join(u32(3), 'IHAVEOPX', u32(3), u32(0)), /magic/],
    [join(u32(3), option(OPT.exportName, 'nope')), /no export "nope"/],
    [join(u32(3), option(OPT.exportName, 'zram2')), /disksize/],
    [join(u32(3), 'IHAVEOPT', u32(OPT.exportName), u32(2 ** 31)), /at most/],
  ]) {
    const client = await greeted();
    client.send(bytes);
    t.equal(await client.closed(), 0);
    t.match(logged.pop().msg, reason);
  }
  t.equal(device.attached, 0);
});

t.test('metadata contexts', async (t) => {
  const { negotiating } = await startServer(t, { others });
  const found = (id) => [[REP.meta, join(u32(id), 'base:allocation')], ACK];
  const client = await negotiating();
  await client.option(OPT.structured);
  for (const [code, queries, expected] of [
    [OPT.listMeta, [], found(0)],
    [OPT.listMeta, ['base:'], found(0)],
    [OPT.listMeta, ['qemu:dirty-bitmap:x', 'base:other'], [ACK]],
    [OPT.setMeta, [], [ACK]],
    [OPT.setMeta, ['base:'], [ACK]],
    [OPT.setMeta, ['x-y:z', 'base:allocation', 'base:allocation'], found(1)],
  ]) {
    t.same(brief(await client.option(code, metaData('', queries))), expected, `${code} ${queries}`);
  }

  for (const [what, code, data, name, error] of [
    ['a selection outlives a listing', OPT.listMeta, metaData('', ['x:']), 'zram0', 0],
    ['a later selection replaces it', OPT.setMeta, metaData('', []), '', EINVAL],
    ['so does a failed one', OPT.setMeta, '', '', EINVAL],
    ['it does not carry over to another export', OPT.list, '', 'zram1', EINVAL],
  ]) {
    const other = await negotiating();
    await other.option(OPT.structured);
    await other.option(OPT.setMeta, metaData('', ['base:allocation']));
    await other.option(code, data);
    await other.option(OPT.go, infoData(name));
    t.equal((await other.call({ command: CMD.status, length: 1 })).error, error, what);
  }
});
