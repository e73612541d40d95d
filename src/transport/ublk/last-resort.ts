import { IO_URING_CALLS, RingOperation } from '../../linux/io-uring.js';
import { CONTROL_COMMANDS, CONTROL_PATH } from './control.js';

export const PERL_CALLS = { mmap: { x64: 9, arm64: 222 }, read: { x64: 0, arm64: 63 } };
const callOf = (name: keyof typeof PERL_CALLS): number => PERL_CALLS[name][process.arch as 'x64' | 'arm64'];

/**
 * For `perl -e SCRIPT ID...`: stops each /dev/ublkbID that has no server, so that its requests fail. Only io_uring
 * can ask for that, which a shell cannot use, and this is for when Node.js cannot start. Perl stores to an address
 * by reading from a pipe. A device that seems live gets 5 s, as the kernel is slow to see a server go. The script
 * uses no module and no single quote, and ends with 0 if it could ask.
 */
export const STOP_DEVICES_PERL = String.raw`
open(my $control, "+<", "${CONTROL_PATH}") or die "${CONTROL_PATH}: $!\n";
pipe(my $from, my $to) or die "pipe: $!\n";
sub store { syswrite($to, $_[1]); syscall(${callOf('read')}, fileno($from), $_[0] + 0, length($_[1])) }
my $setup = pack("L3 x108", 0, 0, 1024);
my $ring = syscall(${IO_URING_CALLS.io_uring_setup}, 1, $setup);
$ring >= 0 or die "io_uring_setup: $!\n";
my ($sqTail, $cqHead) = unpack("x44 L x32 L", $setup);
my ($queues, $entry) = map { syscall(${callOf('mmap')}, 0, 128, 3, 1, $ring, $_) } 0, 0x10000000;
my ($count, $info) = (0, "\0" x 64);
sub command {
  store($entry, pack("L l l x36 l S S P x64", ${RingOperation.driverCommand}, fileno($control), @_, 65535, 64, $info));
  store($queues + $sqTail, pack("L", ++$count));
  syscall(${IO_URING_CALLS.io_uring_enter}, $ring, 1, 0, 0, 0, 0) == 1 or die "io_uring_enter: $!\n";
  1 while syscall(${IO_URING_CALLS.io_uring_enter}, $ring, 0, 1, 1, 0, 0) < 0 && $! == 4;
  store($queues + $cqHead, pack("L", $count));
}
for my $id (@ARGV) {
  for (1 .. 50) {
    vec($info, 4, 8) = 0;
    command(${CONTROL_COMMANDS.GET_DEV_INFO}, $id);
    last if vec($info, 4, 8) != 1;
    select(undef, undef, undef, 0.1);
  }
  command(${CONTROL_COMMANDS.STOP_DEV}, $id) if vec($info, 4, 8) == 2;
}
`;
