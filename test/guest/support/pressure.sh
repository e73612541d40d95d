# shellcheck shell=bash disable=SC2154,SC2086
# Runs each of $scenarios in turn on one daemon, with the whole host out of memory.
# $disturbances may name control, writeback, log, auto, zswap, check, kills and reloads.
# $room_mib is the memory left for the scenarios, and $min_swapped_mib what each must swap.

# This script stays out of swap. The kernel discards only whole clusters of 2 MiB, and each page of its busy
# loops would keep one from draining.
if [ ! -d /sys/fs/cgroup/observer ]; then
  echo +memory >/sys/fs/cgroup/cgroup.subtree_control
  mkdir /sys/fs/cgroup/observer
  echo 0 >/sys/fs/cgroup/observer/memory.swap.max
  echo $$ >/sys/fs/cgroup/observer/cgroup.procs
  rm /run/test/never
  exec bash "$0"
fi
CGROUP=/sys/fs/cgroup swap_disk=/dev/vda

has() { [[ " $disturbances " == *" $1 "* ]]; }

# Sizes follow the room, so that every guest is overcommitted alike.
share_of_room() { echo $((room_mib * $1 / 100)); }

usable_mib() {
  local min_free_kib
  read -r min_free_kib </proc/sys/vm/min_free_kbytes
  echo $(($(meminfo_mib MemFree) + $(meminfo_mib 'Active(file)') + $(meminfo_mib 'Inactive(file)') - min_free_kib / 1024))
}

failed_writes() { read -r _ count _ <$C/zram0/io_stat && echo "$count"; }

read_control_files() {
  local file
  while pause 0.3; [ ! -e /run/test/stop ]; do
    for file in mm_stat io_stat bd_stat stat comp_algorithm last_error; do
      read -r _ 2>/dev/null <"$C/zram0/$file" || [ $file = last_error ] || has kills || has reloads || echo "$file" >>/run/test/control-failures
    done
    echo >>/run/test/control-rounds
  done
}

# A full backing disk refuses, and that is no failure.
write_back() {
  while pause 3; [ ! -e /run/test/stop ]; do
    echo all 2>/dev/null >$C/zram0/idle
    pause 1
    echo idle 2>/dev/null >$C/zram0/writeback
  done
}

# Each refused write is a line for a log that nobody reads.
provoke_log_lines() {
  while pause 1; [ ! -e /run/test/stop ]; do echo rubbish 2>/dev/null >$C/zram0/disksize; done
}

# The daemon stays in this script's cgroup, which may not swap. Finding it there starts no program.
kill_daemon() {
  local pid name
  for pid in $(</sys/fs/cgroup/observer/cgroup.procs); do
    read -r name 2>/dev/null <"/proc/$pid/comm" && [ "$name" = node ] && kill -KILL "$pid" || continue
    await gone "$pid"
    return 0
  done
  return 1
}

# The pauses are long enough, now and then, for a breaker to act.
replace_daemons() {
  local round started way ways=()
  for way in kills reloads; do if has $way; then ways+=("$way"); fi; done
  for ((round = 0; round < 4; round++)); do
    pause $((1 + RANDOM % (4 + 4 * round))).$((RANDOM % 10))
    [ ! -e /run/test/scenario-over ] || return 0
    way=${ways[RANDOM % ${#ways[@]}]} started=$SECONDS available=$(meminfo_mib MemAvailable)
    if [ "$way" = kills ]; then kill_daemon || way=no_daemon; else uzram reload --socket $S || way=refused_reloads; fi
    await is_serving
    echo "replaced: $way, with $available MiB available, in $((SECONDS - started)) s"
  done
}

stale_mib() { echo $((($(mm_stat 1) >> 20) + $(meminfo_mib Zswapped) - $(meminfo_mib SwapTotal) + $(meminfo_mib SwapFree))); }

swapped_pages() { echo $(($(vmstat_count pswpout) + $(vmstat_count zswpout))); }

await_drain() {
  local rounds
  for ((rounds = 0; rounds < 300; rounds++)); do
    if pool_below_mib $((room_mib / 2)) && { has check || (($(stale_mib) <= 2)); }; then break; fi
    pause 0.2
  done
}

scenario_one() { hog --to-and-fro --name one "$(share_of_room 135)"; }

# None starts its last check before all have written, so that they cannot simply take turns.
scenario_four() {
  local index pid status=0 pids=()
  rm -f /run/test/four-?
  for index in 0 1 2 3; do
    hog --to-and-fro --hold /run/test/four-$index --name four-$index "$(share_of_room 34)" &
    pids+=($!)
  done
  for index in 0 1 2 3; do
    until [ -e /run/test/four-$index ] || gone "${pids[index]}"; do pause 0.5; done
  done
  kill -USR1 "${pids[@]}"
  for pid in "${pids[@]}"; do wait "$pid" || status=$?; done
  return $status
}

scenario_incompressible() { hog --content random --name incompressible 8192; }

with_limit() {
  local status before
  before=$(mm_stat 4)
  echo "$1" >$C/zram0/mem_limit
  ("${@:2}")
  status=$?
  until echo "$before" 2>/dev/null >$C/zram0/mem_limit; do pause 0.2; done
  return $status
}

scenario_limit() { with_limit 16M hog --name limit "$(share_of_room 250)"; }

scenario_spill_random() { hog --content random --to-and-fro --name spill-random "$(share_of_room 200)"; }

scenario_spill_limit() { with_limit 8M hog --to-and-fro --name spill-limit "$(share_of_room 200)"; }

has_filler() { (($(meminfo_mib SwapTotal) - $(meminfo_mib SwapFree) > disk_mib * 3 / 4)); }

written_to_swap_disk_mib() {
  local columns
  read -ra columns <"/sys/block/${swap_disk#/dev/}/stat"
  echo $((columns[6] / 2048))
}

# The device is far larger than its pool can get, so most of its slots are filled as soon as there is other swap.
add_swap_disk() {
  [[ $(</proc/swaps) != *$swap_disk* ]] || return 0
  mkswap -q "$swap_disk" && swapon -p 10 "$swap_disk" || exit
  await has_filler
  echo "swap disk: added after $((SECONDS - started)) s"
}

# The room is an estimate, and earlier scenarios can add to it. Programs that have fitted run again, larger.
overcommit() {
  local before room_mib=$room_mib
  for _ in 1 2 3 4 5; do
    before=$(swapped_pages)
    ("scenario_$1") || return
    (($(swapped_pages) - before < min_swapped_mib * 256)) || return 0
    room_mib=$((room_mib + 8))
  done
}

flags=(--size "${disk_mib}M" --recovery-timeout 600)
if has auto; then flags+=(--auto); fi
if has check; then flags+=(--track-freed-slots check); fi
if has writeback; then flags+=(--backing-dev /dev/vdb); fi
if has log; then
  LOG=/run/test/log
  mkfifo $LOG
  exec 9<>$LOG
  dd if=/dev/zero of=$LOG bs=4096 oflag=nonblock 2>/dev/null
fi
start_daemon "${flags[@]}"
swap_flags=(--transport $transport)
if has zswap; then
  swap_flags+=(--zswap auto)
  # So that cold pages come down all through the scenarios.
  echo 5 >$C/zram0/auto_cold_seconds
fi
uzram swapon --socket $S "${swap_flags[@]}" || exit

# This one must come through everything. It is small, but larger than the shells.
hold --name bystander 8
bystander=$held

# With several zones, the daemon raises vm.min_free_kbytes further at its next tick.
pause 2

# Locked memory, which costs a large guest far less time than swapping it all would.
spare_mib=$(($(usable_mib) - room_mib))
if [ $spare_mib -gt 0 ]; then
  hold --ballast $spare_mib
  ballast=$held
  echo -1000 >/proc/$ballast/oom_score_adj
fi
fact usable_mib "$(usable_mib)"

disturbers=()
if has control; then read_control_files & disturbers+=($!); fi
if has writeback; then write_back & disturbers+=($!); fi
if has log; then provoke_log_lines & disturbers+=($!); fi

for scenario in $scenarios; do
  echo "scenario: $scenario"
  kills=$(vmstat_count oom_kill) swapped=$(swapped_pages) refused=$(failed_writes) started=$SECONDS
  if [[ $scenario == spill_* ]]; then add_swap_disk; fi
  spilled=$(written_to_swap_disk_mib) started=$SECONDS
  echo 0 >$C/zram0/mem_used_max
  rm -f /run/test/scenario-over
  if has kills || has reloads; then replace_daemons & fi
  replacer=$!
  overcommit "$scenario"
  fact "$scenario.status" $?
  fact "$scenario.seconds" $((SECONDS - started))
  : >/run/test/scenario-over
  if has kills || has reloads; then wait $replacer; fi
  fact "$scenario.spilled_mib" $(($(written_to_swap_disk_mib) - spilled))
  await_drain
  fact "$scenario.left_mib" $(($(mm_stat 3) >> 20))
  fact "$scenario.stale_mib" "$(stale_mib)"
  fact "$scenario.kills" $(($(vmstat_count oom_kill) - kills))
  fact "$scenario.swapped_mib" $((($(swapped_pages) - swapped) / 256))
  fact "$scenario.refused_writes" $(($(failed_writes) - refused))
  fact "$scenario.peak_mib" $(($(mm_stat 5) >> 20))
done

touch /run/test/stop /run/test/control-failures /run/test/control-rounds
for disturber in "${disturbers[@]}"; do wait "$disturber"; done
release "$bystander"
fact bystander $?
# Node.js does not fit in the room beside a pool that has kept its freed slots, and would thrash until it was killed.
if [ -n "$ballast" ]; then release $ballast; fi
fact control_rounds "$(wc -l </run/test/control-rounds)"
fact control_failures "$(xargs </run/test/control-failures)"
fact bd_stat "$(xargs <$C/zram0/bd_stat)"
fact zswap_stores "$(vmstat_count zswpout)"
fact io_stat "$(xargs <$C/zram0/io_stat)"
fact freed_slots "$(uzram doctor --socket $S | grep 'freed slots' | xargs)"
try swapoff uzram swapoff --socket $S
fact zswap_enabled "$(</sys/module/zswap/parameters/enabled)"
