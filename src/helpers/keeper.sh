# shellcheck shell=sh
# The keeper: a shell that outlives the daemon, holds the hand-over socket as descriptor 3, and starts the next daemon.
# Its input is the lifeline, which ends with the daemon's last thread. A line on it dismisses the keeper.
# keeper-script.ts gives it its parameters.

trap '' HUP INT QUIT TERM PIPE ALRM USR1 USR2

socket=${UZRAM_KEEPER_SOCKET?}
# Empty if no daemon is to be started.
timeout_seconds=${UZRAM_KEEPER_TIMEOUT?}
max_timeouts=${UZRAM_KEEPER_MAX_TIMEOUTS?}
quiet_divisor=${UZRAM_KEEPER_QUIET_DIVISOR?}
start_guard_perl=${UZRAM_KEEPER_START_GUARD?}
mlockall_number=${UZRAM_KEEPER_MLOCKALL?}
stop_ublk_perl=${UZRAM_KEEPER_STOP_UBLK?}
# The daemon's command line becomes "$@". So many of its words name the program, and the rest are its arguments.
program_word_count=${UZRAM_KEEPER_PROGRAM_WORDS?}
set --
while [ $# -lt "${UZRAM_KEEPER_SERVE_WORDS?}" ]; do
  variable=UZRAM_KEEPER_WORD_$#
  eval "set -- \"\$@\" \"\$$variable\""
  unset "$variable"
done
unset UZRAM_KEEPER UZRAM_KEEPER_SOCKET UZRAM_KEEPER_TIMEOUT UZRAM_KEEPER_START_GUARD UZRAM_KEEPER_MLOCKALL \
  UZRAM_KEEPER_STOP_UBLK UZRAM_KEEPER_PROGRAM_WORDS UZRAM_KEEPER_SERVE_WORDS UZRAM_KEEPER_MAX_TIMEOUTS \
  UZRAM_KEEPER_QUIET_DIVISOR

# In hundredths of a second.
read_clock() {
  read -r now _ </proc/uptime
  now=${now%.*}${now#*.}
}

set_deadline() {
  read_clock
  deadline=$((now + timeout_seconds * 100))
  last_deadline=$((now + timeout_seconds * max_timeouts * 100))
}

has_time() {
  read_clock
  [ "$now" -lt "$deadline" ]
}

# Whether the daemon has taken a page fault of late. recovery-time.ts says why that earns it more time.
is_getting_on() {
  read_clock
  read -r stat <"/proc/$daemon/stat"
  # shellcheck disable=SC2086 # Each field is a word.
  set -- ${stat##*) }
  [ "$faults" = "$8 ${10}" ] || faults="$8 ${10}" stuck_at=$((now + timeout_seconds * 100 / quiet_divisor))
  [ "$now" -lt "$stuck_at" ] && [ "$now" -lt "$last_deadline" ]
}

# A guard that is still running stays, since a second one would race with it for the host's own setting.
start_guard() {
  [ -n "$guard" ] && kill -0 "$guard" && return
  guard=$(perl -e "$start_guard_perl" $$ "$mlockall_number" 3<&- 4>&-)
}

stop_guard() {
  [ -z "$guard" ] || kill "$guard"
  guard=
}

# A daemon that does not serve yet might die of the signal, with devices in use.
# shellcheck disable=SC2317 # The traps call it.
pass_stop_on() {
  [ -z "$is_stopping" ] || [ -z "$is_serving" ] || kill "$daemon"
}

# Returns once the daemon serves or has ended. Fails if the time runs out first.
wait_for_start() {
  faults=
  while [ -z "$is_serving" ] && kill -0 "$daemon"; do
    is_getting_on || has_time || return
    sleep 0.5 >&2 3<&- 4>&- &
    wait $!
  done
  return 0
}

# Sets $status. A trap ends a wait early.
wait_for_end() {
  was_interrupted=1
  while [ -n "$was_interrupted" ]; do
    was_interrupted=
    wait "$daemon"
    status=$?
  done
}

# Returns only when it gives up. A daemon says with SIGUSR1 that it serves, and kills this shell when it stops or has a
# keeper of its own. So no exit code means that all is well: an empty program ends with 0 too.
keep_starting_daemons() {
  is_serving='' is_stopping='' guard=''
  trap 'is_serving=1 was_interrupted=1; pass_stop_on' USR1
  trap 'is_stopping=1 was_interrupted=1; pass_stop_on' TERM
  set_deadline
  while has_time; do
    start_guard
    UZRAM_TAKEOVER=recovery UZRAM_KEEPER_PID=$$ "$@" 2>&4 4>&- &
    daemon=$!
    wait_for_start || { kill -KILL "$daemon"; break; }
    [ -z "$is_serving" ] || stop_guard
    wait_for_end
    case $status/$is_serving in
      # SIGKILL comes from outside, so it is no sign of a daemon that crashes again and again.
      137/1) set_deadline ;;
      # SIGINT, SIGQUIT or SIGTERM came before the daemon could catch it.
      130/ | 131/ | 143/) is_stopping=1 ;;
    esac
    is_serving=
  done
  # If the last guard was killed, only another one puts the host's setting back.
  start_guard
  stop_guard
}

# The kernel would hold the requests that were under way for ever. The records are those of attachments.ts.
# Disconnects the NBD devices, and sets $ublk_ids to the others.
fail_nbd_requests() {
  ublk_ids=
  for record in "$socket".nbd* "$socket".ublkb*; do
    name=${record##*.}
    case $name in nbd*) id_file=pid ;; *) id_file=diskseq ;; esac
    read -r id <"/sys/block/$name/$id_file" || continue
    case $(readlink "$record") in *" $id export="*) ;; *) continue ;; esac
    case $name in
      nbd*) nbd-client -d "/dev/$name" >/dev/null ;;
      *) ublk_ids="$ublk_ids ${name#ublkb}" ;;
    esac
  done
}

# A ublk device that is stopped can never be taken out of swap, so that comes first, if Node.js can start.
fail_ublk_requests() {
  index=0
  for word; do
    shift
    [ $((index += 1)) -gt "$program_word_count" ] || set -- "$@" "$word"
  done
  timeout -s KILL 30 "$@" swapoff --socket "$socket" >/dev/null &
  wait $!
  # shellcheck disable=SC2086 # Each ID is a word.
  perl -e "$stop_ublk_perl" $ublk_ids
}

# It prints nothing until all is over, since the reader of the log may be in swap. To open a file for writing takes its
# folder's lock, so that is done while there is a daemon.
exec 4>&2 2>/dev/null
read -r _ && exit
exec </dev/null

if [ -n "$timeout_seconds" ]; then
  keep_starting_daemons "$@"
  # Emptying the hand-over socket frees the state, even if systemd holds the hand-over socket too.
  dd count=1 <&3 >/dev/null
  exec 3<&-
fi

PATH=$PATH:/usr/sbin:/sbin
fail_nbd_requests
[ -z "$ublk_ids" ] || fail_ublk_requests "$@"
[ -n "$timeout_seconds" ] || exit 0

echo "uzram: giving up after $timeout_seconds s without a daemon that stays up: the devices fail, and their data is lost" >&4
[ -z "${NOTIFY_SOCKET:-}" ] || systemd-notify --pid=$$
# For systemd, this exit code asks for a fresh start.
exit 75
