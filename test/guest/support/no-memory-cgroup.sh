# shellcheck shell=bash disable=SC2154,SC2086
# A host that was booted as Raspberry Pi OS is.
LOG=/run/test/log
start_daemon --size 64M
try refused uzram swapon --socket $S
fact refused.left "$(cat /sys/block/nbd*/pid 2>/dev/null; tail -n +2 /proc/swaps)"

nbd-client -u $S /dev/nbd0 && mkswap -q /dev/nbd0 && swapon -d /dev/nbd0
await grep -q 'swap is on, but' $LOG
try status uzram status --socket $S
swapoff /dev/nbd0

try allowed uzram swapon --socket $S --allow-unsafe-swap
