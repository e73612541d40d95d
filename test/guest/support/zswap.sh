# shellcheck shell=bash disable=SC2154
# zswap as the tier for hot pages, from the first swapon to a crash.
P=/sys/module/zswap/parameters

parameters() { (cd $P && grep . -- * | xargs); }
settings() { echo "$(parameters) swappiness:$(</proc/sys/vm/swappiness)"; }
zswapped_mib() { meminfo_mib Zswapped; }
auto_stat() { table_number $C/zram0/auto_stat "$1"; }
has_come_down() {
  ((SECONDS % 20)) || echo "$(zswapped_mib) MiB in zswap"
  (($(zswapped_mib) < 2 && $(auto_stat pages_grouped) > 9 * 256))
}
is_off() { [ "$(<$P/enabled)" = N ]; }
is_replaced() { is_serving && [ "$(pgrep -nf 'uzram.* serve')" != "$1" ]; }

# Prints whether the device answers after a command, while others hold the locks of the daemon's folders.
answers_behind_locks() {
  local folder holders=() reader started
  for folder in /run /run/test; do
    perl test/guest/support/hold-folder-lock.pl $folder &
    holders+=($!)
    until [ "$(<"/proc/$!/wchan")" = handle_userfault ]; do kill -0 $! && sleep 0.2 || exit; done
  done
  "$@"
  # Each read waits for a daemon. Together they outlast its start, and a round of its checks.
  for _ in {1..6}; do dd if="$device" of=/dev/null bs=4096 count=1 iflag=direct status=none && sleep 2 || exit; done &
  reader=$! started=$SECONDS
  until gone $reader || ((SECONDS - started > 120)); do sleep 0.5; done
  if gone $reader && wait $reader; then echo yes; else echo no; fi
  kill "${holders[@]}"
}
set_limit() { echo "$1" >$C/zram0/mem_limit; }

# Before Linux 6.13 a huge page passes zswap by.
echo never >/sys/kernel/mm/transparent_hugepage/enabled
fact own "$(settings)"
printf '%s\n' '[uzram]' 'zswap = auto' 'swappiness = 150' '[zram0]' 'zram-size = 256' 'zram-resident-limit = 100' \
  'auto = yes' 'track-freed-slots = check' >/run/test/conf
start_daemon --config /run/test/conf
fact started "$(settings)"
try swapon uzram swapon --socket $S
fact managed "$(settings)"
fact ram_mib "$(meminfo_mib MemTotal)"

echo 3600 >$C/zram0/auto_cold_seconds
hold_in_swap --name cold 12
cold=$held
pause 3
fact hot.zswapped_mib "$(zswapped_mib)"
fact hot.device_mib $(($(mm_stat 1) >> 20))
fact hot.status "$(uzram status --socket $S --json | tr -d ' \n')"

device=/dev/$(basename "$(dirname /sys/block/nbd*/pid)")
fact locked.new_limit "$(answers_behind_locks set_limit 50M)"
set_limit 100M
pause 3
fact locked.recovery "$(answers_behind_locks kill -KILL "$daemon")"
await is_replaced "$daemon"
fact recovered "$(settings)"

echo 100 >$C/zram0/auto_cpu_percent
echo 2 >$C/zram0/auto_cold_seconds
await has_come_down
pause 3
fact cold.swap_cache_mib "$(meminfo_mib SwapCached)"
release "$cold"
fact cold.intact $?
fact doctor "$(uzram doctor --socket $S | grep -E 'zswap|freed slots' | xargs)"

# Kernel zram that comes later gets zswap out of its way.
echo 16M >/sys/block/zram0/disksize
mkswap -q /dev/zram0 && swapon -p 1 /dev/zram0
await is_off
fact beside_zram "$(uzram doctor --socket $S | grep -m1 zswap | tr -s ' ')"
try insist uzram swapon --socket $S --zswap yes
fact insisted "$(<$P/enabled)"
swapoff /dev/zram0
try swapoff uzram swapoff --socket $S
fact restored "$(settings)"
pkill -f 'uzram.* serve'
await test ! -S $S

start_daemon --size 256M --no-recover
uzram swapon --socket $S --zswap auto
fact flag "$(<$P/enabled)"
kill -KILL "$daemon"
await gone "$daemon"
try crashed uzram swapoff --socket $S
fact after_crash "$(settings)"
fact notes "$(find /run -maxdepth 1 -name 'uzram-zswap*' | xargs)"
