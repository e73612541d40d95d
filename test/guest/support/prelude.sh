# shellcheck shell=bash
# Helpers for scripts that run in the guest. Each `fact` line becomes a value for the test on the host.
PATH=$PWD/bin:$PATH
S=/run/test/nbd.sock C=/run/test/control
mkdir -p /run/test

fact() { echo "fact: $1=${*:2}"; }

# Runs a command, and reports its exit status and what it printed.
try() {
  local name=$1 said
  shift
  said=$("$@" 2>&1)
  fact "$name.status" $?
  fact "$name.said" "${said//$'\n'/ }"
}

# Sleeps without starting a process, which is slow under emulation.
mkfifo /run/test/never
pause() { read -rt "$1" <>/run/test/never; }

# Waits for a condition. It prints nothing, so a wait that never ends counts as a hang.
await() { until "$@"; do pause 0.2; done; }

gone() { ! kill -0 "$1" 2>/dev/null; }

# The daemon's output goes to $LOG, or else to ours.
start_daemon() {
  rm -f $S
  uzram serve --socket $S --control $C "$@" >>"${LOG:-/dev/stdout}" 2>&1 &
  daemon=$!
  until [ -S $S ]; do
    if gone $daemon; then exit 1; fi
    pause 0.2
  done
}

is_serving() { read -r _ 2>/dev/null <$C/zram0/mm_stat; }

# The number after a name in a table of the kernel's. It is read whole: line by line, bash seeks in the file,
# which the kernel then writes afresh, and a line is torn if a number before it has changed its width.
table_number() {
  local table
  read -rd '' table <"$1"
  [[ $'\n'$table =~ $'\n'"$2"\ +([0-9]+) ]] && echo "${BASH_REMATCH[1]}"
}

meminfo_mib() { echo $(($(table_number /proc/meminfo "$1:") / 1024)); }

vmstat_count() { table_number /proc/vmstat "$1"; }

# Column N of mm_stat, counted from 1.
mm_stat() {
  local columns
  read -ra columns <$C/zram0/mm_stat
  echo "${columns[$1 - 1]}"
}

pool_below_mib() { [ "$(mm_stat 3)" -lt $(($1 << 20)) ]; }

# Turns a subshell into a memory-hog, in $CGROUP if that is set.
hog() {
  if [ -n "$CGROUP" ]; then echo $BASHPID >"$CGROUP/cgroup.procs"; fi
  exec memory-hog "$@"
}

# Starts a memory-hog that writes its memory and then waits for `release`. Its process ID is left in $held.
hold() {
  rm -f /run/test/held
  hog --hold /run/test/held "$@" &
  held=$!
  until [ -e /run/test/held ] || gone $held; do pause 0.2; done
}

# Lets a held memory-hog check its memory, and returns its status.
release() {
  kill -USR1 "$1"
  wait "$1"
}

# Sends a process's memory to swap without putting the host under pressure.
hold_in_swap() {
  mkdir -p /sys/fs/cgroup/small
  echo +memory >/sys/fs/cgroup/cgroup.subtree_control
  CGROUP=/sys/fs/cgroup/small hold "$@"
  echo 1G 2>/dev/null >/sys/fs/cgroup/small/memory.reclaim
}
