# shellcheck shell=bash disable=SC2154
# Real servers, some idle and some busy, that hold more than fits. Then idle ones are added until the kernel kills.
# The suite sets contender, data, keys, idle_redis, idle_java, busy_copies, seconds and rounds.
# Each contender has a guest, and they tell each other through $SHARE how far they are.
count=0 pids=()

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

# start READY COMMAND...: the log is left in $log. Fails if anything was killed meanwhile.
start() {
  log=/run/server-$((++count)).log
  : >"$log"
  "${@:2}" >"$log" 2>&1 &
  pids+=($!)
  until grep -q "$1" "$log"; do
    [ "$(oom_kills)" = 0 ] || return 1
    kill -0 $!
    sleep 5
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

# Prints `NAME LABEL REQUESTS_PER_SECOND P99_MS` for each busy server. They run one after the other, since each has a
# CPU's work, and swap must have one too.
work() {
  local requests=$((seconds * 1000))
  redis-benchmark -s "$busy_socket" -c 4 -n $requests -r "$keys" --csv get key:__rand_int__ |
    awk -F'"' -v label="$1" 'END { print "redis", label, $4, $14 }'
  ask_sqlite USR1
  echo "sqlite $1 $(tail -1 "$sqlite_log")"
}

swap_on "$contender"
echo "ram $(meminfo_kib MemTotal)"
for ((left = idle_java; left > 0; left--)); do start ready java -XX:+UseSerialGC -Xmn32m -Xmx1g -cp "$data" DocumentCache "$data/documents.jsonl"; done
for ((left = idle_redis; left > 0; left--)); do start_redis; done
start ready /usr/bin/python3 scripts/bench/servers/sqlite-server.py "$data/documents.sqlite" "$seconds"
sqlite_pid=${pids[-1]} sqlite_log=$log
for ((left = busy_copies; left > 0; left--)); do
  ask_sqlite USR2
  report_memory copied
  # All at once they would pass uzram's limit before anything has turned cold.
  if ((left % 2)); then come_to_rest; fi
done
start_redis
busy_socket=/run/redis-$count.sock
report_held loaded
report_memory loaded
grep -E '^(Shmem|Cached|AnonHugePages):' /proc/meminfo | xargs
reach "$contender-loaded"

# One guest is timed while the others have nothing to do. Kernel zram does nothing with time, so it can wait.
if [ "$contender" = uzram ]; then
  wait_for lz4-loaded zstd-loaded
  work loaded
  reach uzram-resting
  come_to_rest
  reach uzram-rested
  wait_for zstd-timed
else
  wait_for "$([ "$contender" = lz4 ] && echo uzram-rested || echo lz4-timed)"
  work loaded
fi
work woken
for ((round = 0; round < rounds; round++)); do work settled; done
report_memory settled
echo "refused $(awk '{ print $2 }' "$(device_folder)/io_stat")"
[ -z "$daemon" ] || xargs <"$control/auto_stat"
reach "$contender-timed"
wait_for uzram-timed

while start_redis; do
  come_to_rest
  report_memory grown
done
