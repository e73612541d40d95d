# Usage: start-guard.pl KEEPER_PID MLOCKALL_NUMBER [ROOT]
#
# A dead daemon's memory is free for anyone, and on a host that has run out, programs take it long before Node.js has
# started. The successor then waits for memory, and everyone who could free some waits for the successor. So while it
# starts, this raises vm.min_free_kbytes by what it still lacks, which leaves that to real-time tasks. If the start
# stalls all the same, it calls the OOM killer. It does neither unless it is real-time, and a device of our kinds is swap.
#
# Once it is on guard it prints its process ID, and SIGTERM or the keeper's end then ends it.
# It loads no module, not even strict, and its files stay open, since opening one needs memory.

my ($keeper_pid, $mlockall_number, $root) = (@ARGV, "");

my $MCL_CURRENT_FUTURE_ONFAULT = 1 | 2 | 4;
# More than a daemon's code and heap.
my $MAX_RAISE_KIB = 96 * 1024;
# Left to programs, free or as file cache. With nothing at all to reclaim, the kernel kills one after the other.
my $LEFT_KIB = 8 * 1024;
my $CHECKS_PER_SECOND = 20;
my $STALL_SECONDS = 5;
my $SECONDS_AFTER_KILL = 5;
# For whoever finds that this was killed: a link whose text is the host's own value and the highest that we set.
my $SAVED_PATH = "$root/run/uzram-start-guard";

sub min { $_[0] < $_[1] ? $_[0] : $_[1] }
sub max { $_[0] > $_[1] ? $_[0] : $_[1] }

sub read_handle {
  my ($handle, $text) = ($_[0], "");
  sysseek $handle, 0, 0;
  1 while sysread $handle, $text, 4096, length $text;
  return $text;
}

sub read_path {
  open(my $handle, "<", "$root$_[0]") or return "";
  return read_handle($handle);
}

sub is_needed {
  my $policy = (split " ", read_path("/proc/self/stat"))[40];
  return read_path("/proc/swaps") =~ m{/(nbd|ublkb)\d} && $policy =~ /^[12]$/;
}

# Free memory in the low zones that the kernel keeps from ordinary allocations, as in reserve.ts.
sub protected_kib {
  my $page_kib = read_path("/proc/self/smaps") =~ /KernelPageSize: +(\d+)/ ? $1 : 4;
  my ($zones, $pages) = (read_path("/proc/zoneinfo"), 0);
  while ($zones =~ /managed +(\d+).*?protection: \((.*?)\)/gs) {
    my ($managed, $protections) = ($1, $2);
    my ($most) = sort { $b <=> $a } split /, /, $protections;
    $pages += min($most, $managed);
  }
  return $pages * $page_kib;
}

# The anonymous memory and the code of the keeper's oldest child.
my ($successor_pid, $successor);
sub successor_kib {
  my ($pid) = read_handle($_[0]) =~ /(\d+)/;
  open($successor, "<", "$root/proc/$pid/status") if $pid != $successor_pid;
  $successor_pid = $pid;
  return read_handle($successor) =~ /^Rss(?:Anon|File):\s+(\d+)/gm;
}

open(my $min_free, "+<", "$root/proc/sys/vm/min_free_kbytes") or exit;
my ($present_kib) = read_handle($min_free) =~ /(\d+)/;
my ($saved_kib, $saved_highest_kib) = split " ", readlink($SAVED_PATH) // "0 0";
my $own_kib = $saved_kib < $present_kib && $present_kib <= $saved_highest_kib ? $saved_kib : $present_kib;
my $highest_kib = $own_kib + $MAX_RAISE_KIB;

my $saver_pid;
sub set_min_free {
  my ($kib) = @_;
  return if $kib == $present_kib;
  # In a child, since a program that waits for swap may hold the folder's lock.
  if ($kib != $own_kib and !defined $saver_pid) {
    $saver_pid = fork;
    if (($saver_pid // -1) == 0) {
      close STDOUT;
      symlink "$own_kib $highest_kib", $SAVED_PATH;
      exit;
    }
  }
  sysseek $min_free, 0, 0;
  syswrite $min_free, "$kib\n";
  $present_kib = $kib;
}

sub restore_and_exit {
  set_min_free($own_kib);
  wait;
  unlink $SAVED_PATH if $saved_kib or $saver_pid;
  exit;
}

# The host has another value by now than the one that was saved.
unlink $SAVED_PATH if $saved_kib and $saved_kib != $own_kib;
is_needed() or restore_and_exit();
open(my $meminfo, "<", "$root/proc/meminfo") or restore_and_exit();
open(my $events, "<", "$root/proc/vmstat");
open(my $children, "<", "$root/proc/$keeper_pid/task/$keeper_pid/children");
my $has_sysrq = open(my $sysrq, ">", "$root/proc/sysrq-trigger");
my $protected_kib = protected_kib();

my $is_done;
$SIG{TERM} = sub { $is_done = 1 };
exit if fork // restore_and_exit();
syscall $mlockall_number + 0, $MCL_CURRENT_FUTURE_ONFAULT;

# The budget is for the watermark and the successor together.
my ($budget_kib, $max_budget_kib) = ($own_kib, $highest_kib);
my ($stalled_checks, $anonymous_kib, $has_reported, $known_kills) = (0, 0, 0, undef);
until ($is_done or !kill 0, $keeper_pid) {
  my %kib = read_handle($meminfo) =~ /^(Mem\w+|\w+\(file\)|AnonPages|CmaFree): +(\d+)/gm;
  # Page tables and socket buffers cannot have the pages of a CMA area.
  $kib{$_} -= $kib{CmaFree} for "MemFree", "MemAvailable";
  my $free_kib = $kib{MemFree} - $protected_kib;
  my ($heap_kib, $code_kib) = successor_kib($children);

  # A kill that the kernel chose to make shows that programs were left too little.
  my ($kills) = read_handle($events) =~ /^oom_kill (\d+)/m;
  $max_budget_kib = int(($own_kib + $budget_kib) / 2) if $kills > ($known_kills // $kills);
  $known_kills = max($known_kills, $kills);

  my $spare_kib = $free_kib + $kib{"Active(file)"} + $kib{"Inactive(file)"} + $heap_kib - $LEFT_KIB;
  $budget_kib = min(max($budget_kib, $spare_kib), $max_budget_kib);
  # Any further above what is free, and the successor could not allocate either.
  my $wanted_kib = min($budget_kib - $heap_kib - $code_kib, int($free_kib * 1.1));
  set_min_free($kib{MemAvailable} > $own_kib + 4 * $MAX_RAISE_KIB ? $own_kib : max($wanted_kib, $own_kib));

  my $is_stalled =
    $present_kib == $own_kib && $kib{MemAvailable} < $kib{MemTotal} / 50 && $kib{AnonPages} < $anonymous_kib + 256;
  ($stalled_checks, $anonymous_kib) = (0, $kib{AnonPages}) unless $is_stalled;
  my $must_kill = ++$stalled_checks == $STALL_SECONDS * $CHECKS_PER_SECOND;
  # The empty write keeps this code in memory for the one that counts.
  syswrite $sysrq, "f", $must_kill ? 1 : 0 if $has_sysrq;
  ($stalled_checks, $max_budget_kib) = (-$SECONDS_AFTER_KILL * $CHECKS_PER_SECOND, $highest_kib) if $must_kill;
  $known_kills += $must_kill;

  print $$ and close STDOUT unless $has_reported++;
  select undef, undef, undef, 1 / $CHECKS_PER_SECOND;
}
restore_and_exit();
