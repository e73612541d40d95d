# shellcheck shell=bash disable=SC2154,SC2016
# Programs at random on each contender in turn, with the whole host short of memory.
# The suite sets corpus, contenders, load_mib, room_mib, touches, rounds, moves and dwell_seconds.

# Huge pages take all but the room. Without the sysctl, up to 30 MiB of it would hide in the lists of each CPU.
leave_room() {
  echo 3 >/proc/sys/vm/drop_caches
  for _ in 1 2 3; do
    echo 1 >/proc/sys/vm/compact_memory
    spare=$(($(meminfo_kib MemFree) - $(</proc/sys/vm/min_free_kbytes) * 5 / 4 - room_mib * 1024))
    echo $(($(</proc/sys/vm/nr_hugepages) + spare / 2048)) >/proc/sys/vm/nr_hugepages
  done
  echo "room $((($(meminfo_kib MemFree) - $(</proc/sys/vm/min_free_kbytes) * 5 / 4) / 1024))"
}

# measure PATTERN OPTION...
measure() {
  echo "run $contender $1"
  leave_room
  scattered-load --faults --ending 8 "${@:2}" /mnt/pages/pages "$load_mib"
  echo 0 >/proc/sys/vm/nr_hugepages
}

# The report takes memory, which is why the room goes first.
at_rest() {
  [ "$1" = used ] || return 0
  come_to_rest
  echo 0 >/proc/sys/vm/nr_hugepages
  report_memory rest
}

echo 100000 >/proc/sys/vm/percpu_pagelist_high_fraction
# The pages to copy from must neither swap nor be read again.
mkdir -p /mnt/pages
mount -t ramfs ramfs /mnt/pages
parts=40
for ((part = 0; part < parts; part++)); do
  dd if="$corpus" bs=1M skip=$((part * $(stat -c %s "$corpus") / parts >> 20)) count=$((load_mib / parts)) status=none
done >/mnt/pages/pages
# The host gives the guest each page at its first use, which would otherwise slow whichever comes first.
echo 1 >/proc/sys/vm/drop_caches
dd if=/dev/zero of=/dev/null count=1 iflag=fullblock status=none bs="$(($(meminfo_kib MemFree) - 100000))K"

export control daemon
for name in $contenders; do
  swap_on "$name"
  declare -f meminfo_kib device_folder come_to_rest report_memory at_rest >/run/hook
  echo 'at_rest "$1"' >>/run/hook
  for ((round = 1; round <= rounds; round++)); do measure scattered --touches "$touches" --seed $round; done
  # Kernel zram does nothing with time, so it need not wait for pages to turn cold.
  ((moves == 0)) || measure moving --touches "$touches" --hot 70 --moves "$moves" --dwell "$([ -n "$daemon" ] && echo "$dwell_seconds" || echo 15)"
  measure rest --touches "$touches" --hook 'bash /run/hook'
  swap_off
done
