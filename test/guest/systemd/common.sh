# shellcheck shell=bash disable=SC2034
# What the tests of the installed service share.
PATH=${PATH#*:} S=/run/uzram/nbd.sock C=/run/uzram/control

trap 'journalctl --quiet --output short-monotonic --unit "uzram*"' EXIT

swaps() { awk 'NR > 1 { print $1, $5 }' /proc/swaps | xargs; }
swapped_mib() { awk 'NR > 1 { sum += $4 } END { print int(sum / 1024) }' /proc/swaps; }
property() { systemctl show --value --property "$1" uzram; }
state_is() { [ "$(property SubState)" = "$1" ]; }

reclaim() { echo 1G 2>/dev/null >"/sys/fs/cgroup/system.slice/$1.service/memory.reclaim"; }

# Pages in the swap cache take memory for a while yet, and would hide room that ballast is to fill.
has_left_memory() {
  reclaim "$1"
  (($(meminfo_mib SwapCached) < 4))
}

# Starts a service that holds memory, and pushes all of that out to swap.
swap_out() {
  rm -f /run/test/held
  systemd-run --quiet --unit "$1" --property RemainAfterExit=yes "${@:3}" "$(command -v memory-hog)" --hold /run/test/held "$2"
  await test -e /run/test/held
  reclaim "$1"
}

# Has such a service check its memory, and prints its exit status.
check_memory() {
  systemctl kill --signal USR1 "$1"
  until [ "$(systemctl show --value --property MainPID "$1")" = 0 ]; do sleep 0.2; done
  systemctl show --value --property ExecMainStatus "$1"
}

# A file in tmpfs keeps swap in use after every program has ended.
swap_out_file() {
  systemd-run --quiet --unit filler \
    sh -c "$(command -v memory-hog) --dump $1 >/dev/shm/file && touch /run/test/filled && exec sleep 1000"
  await test -e /run/test/filled
  reclaim filler
}

# A unit that runs a script once uzram.service's stop job is over, and reports through the kernel's log.
after_uzram_stops() {
  printf '#!/bin/bash\nsay() { echo "<2>late: $*" >/dev/kmsg; }\n%s\n' "$1" >/run/test/late
  chmod +x /run/test/late
  systemd-run --quiet --unit late --property RemainAfterExit=yes --property DefaultDependencies=no \
    --property Before='uzram.service shutdown.target' --property Conflicts=shutdown.target \
    --property Type=oneshot --property ExecStop=/run/test/late true
}
