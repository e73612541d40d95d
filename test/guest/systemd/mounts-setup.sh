# shellcheck shell=bash
# Runs before systemd does: the service is installed and enabled, on a host whose mounts are in each other's way.
scripts/install --units-only
mkdir -p /etc/systemd/system/swap.target.wants /var/log/journal /srv/parent /srv/taken
ln -s /usr/local/lib/systemd/system/uzram.service /etc/systemd/system/swap.target.wants/
chmod 1777 /var/tmp
cat >/etc/uzram.conf <<'END'
[zram0]
zram-size = 64
[zram1]
zram-size = 32
mount-point = /var/log
[zram2]
zram-size = 8
mount-point = /srv/parent/ram disk
[zram3]
zram-size = 8
mount-point = /var/tmp
fs-type = nosuchfs
[zram4]
zram-size = 8
writeback-device = /dev/null
END
# A tmpfs is mounted after swap.target, which the daemon comes before.
echo 'tmpfs /srv/parent tmpfs defaults 0 0' >/etc/fstab
cat >/etc/systemd/system/user.service <<'END'
[Unit]
DefaultDependencies=no
RequiresMountsFor="/srv/parent/ram disk"
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=touch "/srv/parent/ram disk/from-user"
END
mkdir /etc/systemd/system/guest.service.d
printf '[Unit]\nWants=user.service basic.target\nAfter=user.service\n' >/etc/systemd/system/guest.service.d/boot.conf
