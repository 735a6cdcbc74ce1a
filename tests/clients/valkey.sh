#!/usr/bin/env bash
# Prints the folder of the Valkey release that the Redis port is compared with, after installing it
# from conda-forge if it is missing. Debian 12 has no Valkey.
source "$(dirname "$0")/../../deploy/lib.sh"

readonly version=9.0.3
prefix=${XDG_CACHE_HOME:-$HOME/.cache}/leasekv/valkey-$version
mkdir -p "${prefix%/*}"
exec 9>"$prefix.lock"
flock 9
if [[ ! -f $prefix/installed ]]; then
  command -v micromamba >/dev/null ||
    die "the tests need Valkey $version, which comes from conda-forge; install micromamba first"
  rm -rf "$prefix"
  micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
    "valkey-server=$version" >&2
  touch "$prefix/installed"
fi
echo "$prefix/bin"
