#!/usr/bin/env bash
# Takes the project's speed figures. Run it on a quiet machine with two cores or more.
#
#   bench/measure.sh [idle] [controller] [cache] [hit] [policy] [replay]
#
#   idle        an idle server's share of a core
#   controller  the lease term and miss ratio against theory, as the rate changes
#   cache       YCSB-C and YCSB-A with and without a local cache, on SoftRoCE in a guest
#   hit         a local hit against a bare hash lookup
#   policy      the default policy on the live daemon, against LRU and leasekv-model plan
#   replay      how fast leasekv-model replays
#
# With no argument it takes them all. ROUNDS sets the rounds (5). bench/compare.sh has the figures
# that compare leasekv with other stores.
source "$(dirname "$0")/../deploy/lib.sh"

(($# > 0)) || set -- idle controller cache hit policy replay
for figure; do
  case $figure in
    idle | controller | cache | hit | policy | replay) ;;
    --help) usage 0 ;;
    *) usage 2 ;;
  esac
done
ROUNDS=${ROUNDS:-5}
[[ $ROUNDS =~ ^[1-9][0-9]*$ ]] || die "ROUNDS must be a positive number, not '$ROUNDS'"

deploy/install-deps.sh build test
[[ $* != *cache* ]] || deploy/install-deps.sh guest
build_programs
[[ $* != *hit* ]] || build leasekv-microbench
[[ ! $* =~ policy|controller|cache ]] || build leasekv-model
[[ $* != *replay* ]] || build leasekv-replaybench
say "Machine: $(sed -n '/^model name/{s/.*: //p;q}' /proc/cpuinfo), $(nproc) cores," \
  "Linux $(uname -r); load average $(cut -d ' ' -f 1 /proc/loadavg)"
PYTHONPATH=bench/compare python3 bench/measure/figures.py "$ROUNDS" "$@"
