#!/usr/bin/env bash
# Installs the locked Node packages in the user's cache, unless they are there, and prints the
# folder that NODE_PATH should name.
#
#   tests/clients/install.sh
source "$(dirname "$0")/../../deploy/lib.sh"

(($# == 0)) || usage "$([[ $1 == --help ]] && echo 0 || echo 2)"
digest=$(sha256sum <tests/clients/package-lock.json)
folder=${XDG_CACHE_HOME:-$HOME/.cache}/leasekv/node-${digest:0:16}
mkdir -p "$folder"

# Several suites may ask at once.
exec {lock}>"$folder/lock"
flock "$lock"
if [[ ! -e $folder/installed ]]; then
  command -v npm >/dev/null || die "npm is missing; run deploy/install-deps.sh test"
  cp tests/clients/package{,-lock}.json "$folder"
  npm ci --prefix "$folder" --ignore-scripts --no-audit --no-fund --no-update-notifier >&2 ||
    die "could not install the packages; check that npm can reach its registry"
  touch "$folder/installed"
fi
echo "$folder/node_modules"
