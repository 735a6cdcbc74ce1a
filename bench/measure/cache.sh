#!/usr/bin/env bash
# YCSB-C and YCSB-A with and without a local cache of a tenth of the data. Runs in the SoftRoCE guest.
#
#   cache.sh RECORDS LRU_HIT_RATIO
source "$(dirname "$0")/lib.sh"

is_guest || die "this runs in the guest; use: bench/measure.sh cache"
records=$1
lru=$2
workload=(--transport=rdma --records="$records" --value_size=1000)
cache=--local_cache=$((records * (23 + 1000) / 10))

# run NAME FLAG...: adds one round's rate and local hit ratio to NAME and NAME-hits.
run() {
  leasekv-bench --server="$server" "${workload[@]}" --noload --preread --json "${@:2}" \
    >"$scratch/run" 2>"$scratch/log" || die "$(cat "$scratch/log")"
  jq .ops_per_sec "$scratch/run" >>"$scratch/$1"
  jq .local_hit_ratio "$scratch/run" >>"$scratch/$1-hits"
}

start_server --memory=64MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on
say "cache: SoftRoCE on Linux $(uname -r), $(nproc) cores emulated by QEMU; not RDMA hardware."
echo "  Medians of $ROUNDS interleaved rounds in one boot"
echo "  leasekv-bench ${workload[*]} --noload --preread --duration=2s [$cache]"
leasekv-bench --server="$server" "${workload[@]}" --operations=0 --depth=16 >/dev/null
# A server that has seen writes lately is slower to lease, so the read-only rounds come first.
for _ in $(seq "$ROUNDS"); do
  run c --workload=c --duration=2s
  run c-cached --workload=c --duration=2s --warmup=$((4 * records)) "$cache"
done
for _ in $(seq "$ROUNDS"); do
  run a --workload=a --duration=2s
  run a-cached --workload=a --duration=2s --warmup=$((records / 2)) "$cache"
done
stop_server

for name in c c-cached a a-cached; do report "YCSB-${name^} (ops/s)" %.0f "$scratch/$name"; done
hits=$(median "$scratch/c-cached-hits")
printf "  YCSB-C's local hit ratio is %.3f; LRU's, by Che's approximation, %.3f (target: at most 0.03 less)\n" \
  "$hits" "$lru"
printf '  YCSB-C is %.2fx as fast with the cache (target: 0.85 / (1 - h) = %.2fx)\n' \
  "$(calculate "$(median "$scratch/c-cached") / $(median "$scratch/c")")" \
  "$(calculate "0.85 / (1 - $hits)")"
printf '  YCSB-A is %.2fx as fast with the cache (target: 0.90x or more)\n' \
  "$(calculate "$(median "$scratch/a-cached") / $(median "$scratch/a")")"
