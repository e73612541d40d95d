# shellcheck shell=bash disable=SC2154,SC2034,SC2086
# A daemon that was started by hand is told to stop while the kernel uses its devices in every way.
LOG=/run/test/log
logged() { grep -q "$1" $LOG; }
swaps() { awk 'NR > 1 { print $1 }' /proc/swaps | xargs; }

start_daemon --size 64M --devices 3 --listen 127.0.0.1:10809
echo 1 >$C/zram2/reset && echo 8M >$C/zram2/disksize
nbd-client -u $S /dev/nbd0 && mkswap -q /dev/nbd0 && swapon -d /dev/nbd0
hold_in_swap 16
fact swapped "$(mm_stat 1)"
nbd-client -u $S /dev/nbd1 -N zram1 && mkfs.ext4 -q /dev/nbd1 && mount /dev/nbd1 /mnt
memory-hog --dump 2 >/mnt/file
exec 8</mnt/file
nbd-client 127.0.0.1 /dev/nbd2 -N zram2 && mkswap -q /dev/nbd2 && swapon /dev/nbd2

kill -TSTP "$daemon"
await logged 'ignored SIGTSTP'

kill -INT "$daemon"
await logged 'cannot stop yet'
fact first.swaps "$(swaps)"
try sleep uzram service sleep
uzram service wake
sync && echo 1 >/proc/sys/vm/drop_caches
try busy.file cmp /mnt/file <(memory-hog --dump 2)

# A mount that only another namespace has is in none of the daemon's tables.
unshare --mount sleep 1000 8<&- &
hider=$!
await grep -qx sleep /proc/$hider/comm
exec 8<&-
swapoff /dev/nbd2
kill -TERM "$daemon"
await logged 'nbd1 is in use'
fact hidden.mounts "$(grep -c nbd /proc/mounts)"
try hidden.file cmp /proc/$hider/root/mnt/file <(memory-hog --dump 2)
kill $hider
wait "$daemon"
fact status $?
release "$held"
fact first.memory $?
fact left "$(swaps)/$(cd /run/test && echo *)"
cat $LOG
