#!/usr/bin/env bash
# Fuzzes the parsers, as many at a time as there are cores, in build-fuzz/.
#
#   deploy/fuzz.sh [TARGET...]
#
# The targets are etcd, memcached, records, redis, redis_commands, redis_parser, replies, requests,
# restart, stored, traces, transactions and workloads; by default all.
# Each runs for FUZZ_SECONDS (600). Its corpus, log and any failing input stay in build-fuzz/TARGET.
source "$(dirname "$0")/lib.sh"

[[ ${1-} != -* ]] || usage 0
(($# > 0)) || set -- requests transactions memcached redis redis_commands redis_parser etcd traces \
  replies records stored restart workloads
deploy/install-deps.sh build test
BUILD_DIR+=-fuzz
CXX=clang++-22 configure -DLEASEKV_SANITIZE=address,undefined,fuzzer-no-link
build leasekv-fuzz

fuzz() {
  local out=$BUILD_DIR/$1
  mkdir -p "$out/corpus"
  cp "tests/fuzz/seeds/$1"-* "$out/corpus" || return
  LEASEKV_FUZZ=$1 ASAN_OPTIONS=allow_addr2line=1 "$BUILD_DIR/tests/bin/leasekv-fuzz" -timeout=60 -print_funcs=0 \
    -max_total_time="${FUZZ_SECONDS:-600}" -artifact_prefix="$out/" "$out/corpus" 2>"$out/log" ||
    { echo "$1: a finding; see $out/log" && return 1; }
  echo "$1: $(grep -a DONE "$out/log")"
}
export -f fuzz
printf '%s\n' "$@" | xargs -P "$(nproc)" -I{} bash -c 'fuzz {}' || die "not every target passed"
