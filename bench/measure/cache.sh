#!/usr/bin/env bash
# YCSB-C and YCSB-A with and without a local cache of a tenth of the data. Runs in the SoftRoCE guest.
#
#   cache.sh RECORDS ROUNDS
source "$(dirname "$0")/lib.sh"

is_guest || die "this runs in the guest; use: bench/measure.sh cache"
records=$1
rounds=$2
workload=(--transport=rdma --records="$records" --value_size=1000)
cache=--local_cache=$((records * (23 + 1000) / 10))

# run SUBJECT FLAG...: prints one round's samples.
run() {
  leasekv-bench --server="$server" "${workload[@]}" --noload --preread --json "${@:2}" \
    >"$scratch/run" 2>"$scratch/log" || die "$(cat "$scratch/log")"
  sample 'rate (ops/s)' "$1" "$(jq .ops_per_sec "$scratch/run")"
  sample 'local hit ratio' "$1" "$(jq .local_hit_ratio "$scratch/run")"
}

start_server --memory=64MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on
leasekv-bench --server="$server" "${workload[@]}" --operations=0 --depth=16 >/dev/null
# A server that has seen writes lately is slower to lease, so the read-only rounds come first.
for _ in $(seq "$rounds"); do
  run 'C, no cache' --workload=c --duration=2s
  run 'C, cached' --workload=c --duration=2s --warmup=$((4 * records)) "$cache"
done
for _ in $(seq "$rounds"); do
  run 'A, no cache' --workload=a --duration=2s
  run 'A, cached' --workload=a --duration=2s --warmup=$((records / 2)) "$cache"
done
stop_server
