#!/usr/bin/env bash
# Installs programs that Debian 12 lacks from conda-forge, in the user's cache, unless they are
# there, and prints their folder.
#
#   tests/clients/conda.sh valkey|python
#
#   valkey  the release that the Redis port is compared with
#   python  with a Django that has RedisCache, and a redis-py that has RESP3
source "$(dirname "$0")/../../deploy/lib.sh"

case ${1:-} in
  valkey) packages=(valkey-server=9.0.3) ;;
  python) packages=(python=3.12 django=6.0.3 redis-py=7.4.0) ;;
  --help) usage 0 ;;
  *) usage 2 ;;
esac
digest=$(sha256sum <<<"${packages[*]}")
prefix=${XDG_CACHE_HOME:-$HOME/.cache}/leasekv/$1-${digest:0:16}
mkdir -p "${prefix%/*}"

# Several suites may ask at once.
exec {lock}>"${prefix%/*}/conda.lock"
flock "$lock"
if [[ ! -e $prefix/installed ]]; then
  command -v micromamba >/dev/null ||
    die "the tests take ${packages[*]} from conda-forge; install micromamba first"
  rm -rf "$prefix"
  micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
    "${packages[@]}" >&2
  touch "$prefix/installed"
fi
echo "$prefix/bin"
