# shellcheck shell=bash disable=SC2154
# Swap on kernel zram or on uzram as shipped, and the memory that each takes. `$config` may name another file.
socket=/run/uzram/nbd.sock control=/run/uzram/control/zram0

meminfo_kib() { awk -v name="$1:" '$1 == name { print $2 }' /proc/meminfo; }

# swap_on lz4|zstd|uzram|direct. Kernel zram gets our size, and the read-ahead that distributions give it.
swap_on() {
  contender=$1 daemon=
  if [[ $1 == lz4 || $1 == zstd ]]; then
    echo "$1" >/sys/block/zram0/comp_algorithm
    bin/uzram serve --config "${config:-systemd/uzram.conf}" --check |
      awk '$1 == "zram-size" { sub(/iB$/, "", $3); print $3 }' >/sys/block/zram0/disksize
    mkswap --quiet /dev/zram0
    swapon --discard /dev/zram0
    echo 0 >/proc/sys/vm/page-cluster
    return
  fi
  echo 3 >/proc/sys/vm/page-cluster
  bin/uzram serve --config "${config:-systemd/uzram.conf}" >/run/uzram.log 2>&1 &
  daemon=$!
  until [ -S $socket ]; do
    kill -0 $daemon
    sleep 0.2
  done
  if [ "$1" = direct ]; then bin/uzram swapon --zswap no; else bin/uzram swapon; fi
}

swap_off() {
  if [ -z "$daemon" ]; then
    swapoff /dev/zram0
    echo 1 >/sys/block/zram0/reset
  else
    bin/uzram swapoff
    kill "$daemon"
    wait "$daemon"
  fi
}

device_folder() { if [ -n "$daemon" ]; then echo $control; else echo /sys/block/zram0; fi; }

# Prints `memory LABEL SWAPPED POOL ZSWAP PROGRAM`, in KiB. The last is the daemon without its pool.
report_memory() {
  local pool program=0
  read -r _ _ pool _ <"$(device_folder)/mm_stat"
  if [ -n "$daemon" ]; then
    program=$((($(bin/uzram status --json | sed -n 's/.*"daemon-memory": \([0-9]*\).*/\1/p') - pool) / 1024))
  fi
  echo "memory $1 $(($(meminfo_kib SwapTotal) - $(meminfo_kib SwapFree))) $((pool / 1024)) $(meminfo_kib Zswap) $program"
}

# Waits until all that is cold has been grouped. The policy is hurried, which changes when that is, and nothing else.
come_to_rest() {
  local before=-64 busy grouped zswapped_mib quiet=0
  [ -n "$daemon" ] || return 0
  echo 5 >$control/auto_cold_seconds
  echo 100 >$control/auto_cpu_percent
  # Nothing leaves zswap until the kernel has been through all of it once: 4 minutes for each GiB, under emulation.
  until zswapped_mib=$(($(meminfo_kib Zswapped) / 1024)) && ((quiet > (zswapped_mib < 16 ? 0 : 30 + zswapped_mib / 32))); do
    sleep 10
    read -r _ busy _ grouped < <(grep -E '^(busy|pages_grouped)' $control/auto_stat | xargs)
    echo "resting: $grouped pages grouped, $(meminfo_kib Zswapped) KiB in zswap"
    quiet=$((busy == 0 && grouped - before < 64 ? quiet + 1 : 0)) before=$grouped
  done
  echo 60 >$control/auto_cold_seconds
  echo 25 >$control/auto_cpu_percent
}
