# shellcheck shell=bash disable=SC2154,SC1091,SC2016
# RAM disks as systemd's mounts, on the host of mounts-setup.sh: the boot, a busy restart, an edit, and power-off.
. test/guest/systemd/common.sh
step() { echo "--- $1 at $SECONDS s, up $(cut -d ' ' -f 1 /proc/uptime) s"; }
states() { systemctl is-active "$@" | xargs; }
ram_disks() { findmnt --list --noheadings --output SOURCE,TARGET | sed -n 's|^/dev/nbd[0-9]* *||p' | sort | paste -sd ,; }
failed_units() { systemctl list-units --failed --plain --no-legend 'uzram*' '*.mount' | cut -d ' ' -f 1 | xargs; }
started_at() { systemctl show --value --property "$1TimestampMonotonic" "$2"; }
journal_works() { echo "$1" | systemd-cat && journalctl --sync && journalctl --boot --quiet --output cat | grep -cx "$1"; }

step boot
fact boot.states "$(states uzram uzram-swap@zram0 var-log.mount user basic.target)"
fact boot.swaps "$(swaps)"
fact boot.disks "$(ram_disks)"
fact boot.failed "$(failed_units)"
journalctl --boot --quiet --output cat >/run/test/journal
fact boot.reason "$(grep 'cannot set up' /run/test/journal)"
fact boot.refused "$(grep -e 'is left out' -e 'has no zram' /run/test/journal | paste -sd ' ')"
fact boot.cycles "$(cat /run/test/journal <(dmesg) | grep -ci 'ordering cycle')"
fact boot.reloads "$(grep -c '^Reloading' /run/test/journal)"
fact boot.journal "$(grep -c 'is ready on' /run/test/journal)"
fact boot.flush_waited $(($(started_at InactiveExit systemd-journal-flush) >= $(started_at ActiveEnter var-log.mount)))
fact boot.files "$(cd '/srv/parent/ram disk' && echo *)"
freed_slots() { bin/uzram status --noheadings --output FREED-SLOTS zram0 | xargs; }
is_settled() { [[ $(freed_slots | tee /run/test/freed-slots) == @(tracking|discard) ]]; }
await is_settled
fact boot.freed_slots "$(</run/test/freed-slots)"

step 'one device'
systemctl stop uzram-swap@zram0
fact single.stopped "$(swaps)/$(states uzram var-log.mount)"
systemctl start uzram-swap@zram0
fact single.started "$(swaps)"
systemctl restart uzram-disk@zram2
await mountpoint --quiet '/srv/parent/ram disk'
fact single.files "$(cd '/srv/parent/ram disk' && echo *)"

step 'busy restart'
# journald now has files on the RAM disk, and has to be asked to let go of them.
mkdir /var/log/journal && journalctl --relinquish-var && journalctl --flush
# Not --working-directory: systemd would know of that, and restart the holder with the mount.
systemd-run --quiet --unit holder --uid nobody sh -c 'cd /var/log && exec sleep 1000'
await fuser --silent /var/log
mount -t tmpfs -o uid=12,gid=34,mode=2750 taken /srv/taken
sed -i -e '/zram4/,$d' -e 's/nosuchfs/ext4/' -e 's|/srv/parent/ram disk|/srv/taken|' /etc/uzram.conf
systemctl stop user
pid=$(property MainPID)
systemctl restart uzram &
restart=$!
explains() { property StatusText | grep -q 'held by sleep' || gone $restart; }
await explains
fact busy.status "$(property StatusText)"
fact busy.swaps "$(swaps)"
fact busy.same_daemon $(($(property MainPID) == pid))
systemctl stop holder
wait $restart
fact restart.status $?
fact restart.swaps "$(swaps)"
fact restart.disks "$(ram_disks)"
fact restart.failed "$(failed_units)"
fact restart.modes "$(stat --format '%a %u:%g' /var/tmp /srv/taken | xargs)"
fact restart.journal "$(journal_works after-restart)"

step 'stop and start'
try stop systemctl stop uzram
fact stop.left "$(swaps)$(ram_disks)"
fact stop.states "$(states uzram-ready.target uzram-swap@zram0 uzram-disk@zram1 var-log.mount)"
fact stop.covered "$(findmnt --noheadings --output TARGET /srv/taken)"
printf '[zram0]\nwriteback-device = /dev/mistyped\n' >/etc/uzram.conf
systemctl start --no-block uzram
waits() { property StatusText | grep -q /dev/mistyped; }
await waits
printf '[zram0]\nzram-size = 32\nmount-point = /var/log\n' >/etc/uzram.conf
try mistyped systemctl restart uzram
fact mistyped.timeouts "$(journalctl --boot --quiet --unit uzram | grep -c 'timed out')"
fact mistyped.left "$(swaps)/$(ram_disks)"
fact mistyped.journal "$(journal_works after-start)"

step power-off
after_uzram_stops 'say mounts left: $(grep -c nbd /proc/mounts), result: $(systemctl show --value --property Result uzram)'
