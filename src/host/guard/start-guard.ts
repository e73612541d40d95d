// A dead daemon's memory is free for anyone, and on a host that has run out, programs take it long before Node.js
// has started. The successor then waits for memory, and everyone who could free some waits for the successor.
// So while it starts, this keeps vm.min_free_kbytes at what is free, which leaves that to real-time tasks. If the
// start stalls all the same, it calls the OOM killer. It is Perl, since it has to run where Node.js cannot.

const SYSTEM_CALLS = { x64: { mlockall: 151 }, arm64: { mlockall: 230 } };
const MCL_CURRENT_FUTURE_ONFAULT = 1 | 2 | 4;
/** More than a daemon's code and heap. */
const MAX_HELD_KIB = 96 * 1024;
const LOOKS_PER_SECOND = 20;
const STUCK_SECONDS = 5;
const SECONDS_AFTER_KILL = 5;

/**
 * Its argument is the keeper's process ID. Once it is on guard it prints its own, and SIGTERM or the keeper's end
 * then ends it. It does nothing unless it is real-time, and a device of our kinds is swap.
 * Its files stay open, since opening one needs memory. The low zones' protected pages are as in reserve.ts.
 */
export const START_GUARD_PERL = String.raw`
sub text { sysseek $_[0], 0, 0; my $all = ""; 1 while sysread $_[0], $all, 4096, length $all; $all }
sub once { open(my $file, "<", $_[0]) or exit; text($file) }
exit unless once("/proc/swaps") =~ m{/(nbd|ublkb)\d} and (split " ", once("/proc/self/stat"))[40] =~ /^[12]$/;
open MIN, "+<", "/proc/sys/vm/min_free_kbytes" and open INFO, "<", "/proc/meminfo" or exit;
open SYSRQ, ">", "/proc/sysrq-trigger";
$page_kib = once("/proc/self/smaps") =~ /KernelPageSize: +(\d+)/ ? $1 : 4;
$zones = once("/proc/zoneinfo");
while ($zones =~ /managed +(\d+).*?protection: \((.*?)\)/gs) {
  $managed = $1;
  ($most) = sort { $b <=> $a } split /, /, $2;
  $unusable += $page_kib * ($most < $managed ? $most : $managed);
}
exit if fork // 1;
$SIG{TERM} = sub { $done = 1 };
syscall ${SYSTEM_CALLS[process.arch as 'x64' | 'arm64'].mlockall}, ${MCL_CURRENT_FUTURE_ONFAULT};
sub set { sysseek MIN, 0, 0; syswrite MIN, "$_[0]\n"; $held = $_[0] }
$own = $held = 0 + text(\*MIN);
until ($done or !kill 0, $ARGV[0]) {
  %kib = text(\*INFO) =~ /^(MemTotal|MemFree|MemAvailable|AnonPages): +(\d+)/gm;
  $wanted = int(($kib{MemFree} - $unusable) * 1.1);
  $wanted = $own + ${MAX_HELD_KIB} if $wanted > $own + ${MAX_HELD_KIB};
  $wanted = $own if $wanted < $own or $kib{MemAvailable} > $own + 4 * ${MAX_HELD_KIB};
  set($wanted) if $wanted != $held;
  $is_stuck = $held == $own && $kib{MemAvailable} < $kib{MemTotal} / 50 && $kib{AnonPages} < $anon + 256;
  ($looks, $anon) = (0, $kib{AnonPages}) unless $is_stuck;
  $must_kill = ++$looks == ${STUCK_SECONDS * LOOKS_PER_SECOND};
  syswrite SYSRQ, "f", $must_kill ? 1 : 0;
  $looks = ${-SECONDS_AFTER_KILL * LOOKS_PER_SECOND} if $must_kill;
  print $$ and close STDOUT unless $said++;
  select undef, undef, undef, ${1 / LOOKS_PER_SECOND};
}
set($own) if $held != $own`;
