# shellcheck shell=bash disable=SC2154,SC2086
# Swap with nothing but the standard tools, and the kernel's settings left as they are.
start_daemon
echo lz4 >$C/zram0/comp_algorithm
echo 1G >$C/zram0/disksize
nbd-client -u $S /dev/nbd0
mkswap /dev/nbd0
swapon -d /dev/nbd0
memory-hog --to-and-fro --passes 2 480
fact hog $?
fact mm_stat "$(cat $C/zram0/mm_stat)"
fact swapped_out_pages "$(vmstat_count pswpout)"
fact oom_kills "$(vmstat_count oom_kill)"
fact locked_mib "$(meminfo_mib Mlocked)"
fact daemon_swap "$(grep VmSwap "/proc/$daemon/status" | xargs)"
try swapoff swapoff /dev/nbd0
fact io_stat "$(xargs <$C/zram0/io_stat)"
