# shellcheck shell=bash disable=SC2154,SC2016
# Runs a program in order, and programs at random, on each swap device in turn.
# The suite sets corpus, load_mib, limit_mib, touches, rounds and queue_settings.
group=/sys/fs/cgroup/load
declare -A pids=([zram]='')

# After each phase: the CPU time of all the server's threads so far, in nanoseconds.
cat >/run/hook <<'END'
sum=0
for thread in ${server:+/proc/$server/task/*}; do
  read -r spent _ <"$thread/schedstat" && sum=$((sum + spent))
done
echo "cpu $1 $sum"
END

# measure DEVICE PATTERN OPTION...
measure() {
  export server=${pids[$1]}
  echo "run $1 $2"
  sh /run/hook started
  scattered-load --cgroup $group --faults --hook 'sh /run/hook' "${@:3}" /run/pages "$load_mib"
}

# With the read-ahead that distributions give kernel zram.
on_zram() {
  echo lz4 >/sys/block/zram0/comp_algorithm
  echo 1G >/sys/block/zram0/disksize
  mkswap --quiet /dev/zram0
  swapon --discard /dev/zram0
  echo 0 >/proc/sys/vm/page-cluster
}
off_zram() {
  swapoff /dev/zram0
  echo 1 >/sys/block/zram0/reset
}

on_nbd() {
  bin/uzram swapon --socket /run/nbd.sock --transport nbd
  page_cluster=$(cat /proc/sys/vm/page-cluster)
}
off_nbd() { bin/uzram swapoff --socket /run/nbd.sock; }
on_ublk() { bin/uzram swapon --socket /run/ublk.sock --transport ublk; }
off_ublk() { bin/uzram swapoff --socket /run/ublk.sock; }

# With the kernel's settings that uzram had over NBD.
on_nbdkit() {
  nbd-client -unix /run/nbdkit.sock /dev/nbd3 -block-size 4096
  for setting in $queue_settings; do echo "${setting#*=}" >"/sys/block/nbd3/queue/${setting%=*}"; done
  echo "$page_cluster" >/proc/sys/vm/page-cluster
  mkswap --quiet /dev/nbd3
  swapon --discard /dev/nbd3
}
off_nbdkit() {
  swapoff /dev/nbd3
  nbd-client -d /dev/nbd3
}

for name in nbd ublk; do
  bin/uzram serve --socket /run/$name.sock --size 1G --algorithm lz4 &
  pids[$name]=$!
done
nbdkit --foreground --threads 1 --unix /run/nbdkit.sock memory 1G &
pids[nbdkit]=$!
for name in nbd ublk nbdkit; do
  until [ -S /run/$name.sock ]; do
    kill -0 "${pids[$name]}"
    sleep 0.2
  done
done

echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir $group
echo "${limit_mib}M" >$group/memory.max
# A part of each program in the corpus.
parts=32
for ((part = 0; part < parts; part++)); do
  dd if="$corpus" bs=1M skip=$((part * $(stat -c %s "$corpus") / parts >> 20)) count=$((load_mib / parts)) status=none
done >/run/pages
# The host gives the guest each page at its first use, which would otherwise slow whichever device comes first.
echo 1 >/proc/sys/vm/drop_caches
dd if=/dev/zero of=/dev/null count=1 iflag=fullblock status=none bs="$(awk '/^MemFree/ { print $2 - 100000 }' /proc/meminfo)K"

for ((round = 1; round <= rounds; round++)); do
  for name in zram nbd nbdkit ublk; do
    echo 3 >/proc/sys/vm/page-cluster
    on_$name
    measure $name scattered --ending 8 --touches "$touches" --seed $round
    measure $name ordered --programs 1 --ending 0 --touches 0
    off_$name
  done
done
