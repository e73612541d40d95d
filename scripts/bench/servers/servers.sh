# shellcheck shell=bash disable=SC2154
# Real servers, some idle and some busy, that hold more than fits. Then idle ones are added until the host gives out.
# The suite sets contender, data, keys, idle_redis, idle_java, busy_copies, seconds and rounds.
# Each contender has a guest, and they tell each other through $SHARE how far they are.
count=0 pids=() max_check_seconds=3600

oom_kills() { awk '$1 == "oom_kill" { print $2 }' /proc/vmstat; }

reach() { : >"$SHARE/$1"; }

wait_for() {
  local stage
  for stage; do
    until [ -e "$SHARE/$stage" ]; do
      [ ! -e "$SHARE/failed" ]
      echo "waiting for $stage"
      sleep 10
    done
  done
}

# The files are only there to load from. Cached, they would take a quarter of the memory.
uncache_files() {
  local file
  for file in "$data"/documents.*; do dd if="$file" iflag=nocache count=0 status=none; done
}

# start READY COMMAND...: the log is left in $log. Fails if anything was killed meanwhile, or the host has stalled.
start() {
  local checked=$SECONDS
  log=/run/server-$((++count)).log
  : >"$log"
  "${@:2}" >"$log" 2>&1 &
  pids+=($!)
  until grep -q "$1" "$log"; do
    [ "$(oom_kills)" = 0 ] && ((SECONDS - checked < max_check_seconds)) || return 1
    checked=$SECONDS
    kill -0 $!
    sleep 5
    uncache_files
    report_held starting
    echo "server $count: $(meminfo_kib MemFree) KiB free, $(meminfo_kib Zswapped) in $(meminfo_kib Zswap) of zswap, $(xargs <"$(device_folder)/mm_stat")"
  done
}

start_redis() {
  start 'ready to accept\|Ready to accept' redis-server --port 0 --unixsocket "/run/redis-$((count + 1)).sock" --save '' \
    --dir "$data" --dbfilename documents.rdb
}

# Prints `held LABEL KIB`: the servers' own memory, swapped or not.
report_held() {
  local pid
  for pid in "${pids[@]}"; do cat "/proc/$pid/status"; done 2>/dev/null |
    awk -v label="$1" '/^(RssAnon|VmSwap):/ { sum += $2 } END { print "held", label, sum }'
}

# Sends a signal, and waits for the line that answers it.
ask_sqlite() {
  local before
  before=$(wc -l <"$sqlite_log")
  kill "-$1" "$sqlite_pid"
  until (($(wc -l <"$sqlite_log") > before)); do
    kill -0 "$sqlite_pid"
    sleep 2
  done
}

# ask_redis LABEL NUMBER OPTION...: prints `LABEL REQUESTS_PER_SECOND P99_MS`.
ask_redis() {
  redis-benchmark -s "/run/redis-$2.sock" -c 4 -r "$keys" --csv "${@:3}" get key:__rand_int__ |
    awk -F'"' -v label="$1" 'END { print label, $4, $14 }'
}

swap_on "$contender"
echo "ram $(meminfo_kib MemTotal)"
for ((left = idle_redis; left > 0; left--)); do start_redis; done
for ((left = idle_java; left > 0; left--)); do start ready java -XX:+UseSerialGC -Xmn32m -Xmx1g -cp "$data" DocumentCache "$data/documents.jsonl"; done
start ready /usr/bin/python3 scripts/bench/servers/sqlite-server.py "$data/documents.sqlite" "$seconds"
sqlite_pid=${pids[-1]} sqlite_log=$log
for ((left = busy_copies; left > 0; left--)); do
  ask_sqlite USR2
  uncache_files
  report_memory copied
  # All at once they would pass uzram's limit before anything has turned cold.
  come_to_rest
done
start_redis
come_to_rest
report_held loaded
report_memory loaded
reach "$contender-loaded"

# One guest is timed while the others have nothing to do.
case $contender in
  lz4) wait_for zstd-loaded uzram-loaded ;;
  zstd) wait_for lz4-timed ;;
  uzram) wait_for zstd-timed ;;
esac
# Under emulation, requests at random would take a quarter of an hour to bring back what is in use.
ask_sqlite HUP
ask_redis warming $count -P 32 -n "$keys"
# One after the other, since each has a CPU's work, and swap must have one too.
for ((round = 0; round < rounds; round++)); do
  ask_redis redis $count -n $((seconds * 3000))
  ask_sqlite USR1
  echo "sqlite $(tail -1 "$sqlite_log")"
  report_memory settled
done
ask_redis woken 1 -n $((seconds * 1000))
echo "refused $(awk '{ print $2 }' "$(device_folder)/io_stat")"
grep -E '^(MemFree|Shmem|Cached|SwapCached|AnonPages):' /proc/meminfo | xargs
[ -z "$daemon" ] || xargs <"$control/auto_stat"
reach "$contender-timed"
wait_for uzram-timed

# Kernel zram can thrash for hours without a kill. The suite takes a guest that falls silent now for stalled too.
echo growing
max_check_seconds=120
while start_redis; do
  come_to_rest
  report_memory grown
done
[ "$(oom_kills)" = 0 ] || echo 'ended by a kill'
