# shellcheck shell=sh
# What scripts/start, scripts/test and scripts/build-deb share. They set $checkout, and then source this.
: "${checkout:?}"

say() {
  echo "${0##*/}: $*" >&2
}

fail() {
  say "$@"
  exit 1
}

require_node() {
  command -v node >/dev/null || fail 'Node.js is missing: install version 20.15 or later'
  node -e '
    const [major, minor] = process.versions.node.split(".").map(Number);
    process.exit(major > 20 || (major === 20 && minor >= 15) ? 0 : 1);
  ' || fail "Node.js $(node --version) is too old: install version 20.15 or later"
}

# npm ci starts from nothing and may compile zstd, so it runs only when something is missing or out of date.
install_npm_packages() {
  node "$checkout/scripts/setup/packages-current.js" && return
  command -v npm >/dev/null || fail 'npm is missing: install it'
  say 'installing npm packages; compiling zstd can take a minute'
  (cd "$checkout" && JOBS=max npm ci --include=dev --no-audit --no-fund >&2) && return
  for tool in g++ make python3; do
    command -v "$tool" >/dev/null || say "$tool is missing, and compiling zstd needs it: sudo apt-get install $tool"
  done
  fail 'npm ci failed: see above'
}

build() {
  "$checkout/node_modules/.bin/tsc" --project "$checkout" >&2 || fail 'the build failed: see above'
}
