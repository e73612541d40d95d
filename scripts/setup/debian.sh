# shellcheck shell=sh
# Installs the system's share of what the tests need. Source checkout.sh first.
: "${checkout:?}"

missing_debian_packages() {
  grep '^[a-z]' "$checkout/scripts/setup/debian-packages.txt" | while read -r package program; do
    if [ -n "$program" ] && command -v "$program" >/dev/null; then continue; fi
    # shellcheck disable=SC2016
    dpkg-query --show --showformat '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
      printf '%s ' "$package"
  done
}

apt_get() {
  set -- env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3 "$@"
  if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || fail "sudo is missing: run this as root, and try again: $*"
    set -- sudo "$@"
  fi
  "$@" >&2
}

# One unreachable source fails the update, though the others may hold all that is needed.
update_package_lists() {
  apt_get update || say 'apt-get update failed: going on with the lists at hand'
}

install_debian_packages() {
  if ! command -v apt-get >/dev/null; then
    say 'there is no apt here: install what scripts/setup/debian-packages.txt lists, or some tests cannot run'
    return
  fi
  missing=$(missing_debian_packages)
  [ -n "$missing" ] || return 0
  say "installing Debian packages: $missing"
  update_package_lists
  # shellcheck disable=SC2086
  apt_get install --yes --no-install-recommends $missing || fail "could not install $missing"
}

# The guest's kernel is downloaded, not installed. That fails when apt's lists are older than the mirror.
fetch_guest_kernel() {
  node "$checkout/scripts/setup/fetch-guest-kernel.js" 2>/dev/null && return
  if command -v apt-get >/dev/null; then update_package_lists; fi
  node "$checkout/scripts/setup/fetch-guest-kernel.js" || say 'there is no kernel for the guest, so its tests will fail'
}
