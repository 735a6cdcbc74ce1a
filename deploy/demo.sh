#!/usr/bin/env bash
# Runs YCSB against a new server and prints a table. deploy/quickstart.sh builds, then calls this.
#
#   deploy/demo.sh shm|rdma [BENCH_FLAG...]
source "$(dirname "$0")/lib.sh"

transport=${1-}
access=()
case $transport in
  shm)
    warmup=3000000
    start_server --memory=64MiB --rdma=off
    ;;
  rdma)
    warmup=10000
    address=$(rdma_address) || die "no RDMA port is up with an IPv4 address (see: rdma link)"
    # Other hosts can reach this address.
    head -c 24 /dev/urandom | base64 >"$scratch/token"
    access=(--auth_token_file="$scratch/token")
    ulimit -S -l hard
    start_server --memory=64MiB --rdma=on --bind="$address" "${access[@]}"
    ;;
  *) usage 2 ;;
esac
shift

say "Running YCSB-B (95% reads) and YCSB-C (all reads) against $server: 100-byte values, one client"
row='  %-8s %-11s %-9s %10s %8s %8s %9s %10s %13s %12s\n'
run() {
  leasekv-bench --server="$server" --transport="$transport" "${access[@]}" \
    --value_size=100 --preread --warmup="$warmup" --verify --json "$@"
}
# C comes first, since a server that has seen writes lately is slower to lease.
run --workload=c "$@" >"$scratch/C-off"
run --workload=c --noload --local_cache=32MiB "$@" >"$scratch/C-32MiB"
run --workload=b --noload "$@" >"$scratch/B-off"
run --workload=b --noload --local_cache=32MiB "$@" >"$scratch/B-32MiB"
stop_server

echo
# shellcheck disable=SC2059 # One format for the heading and the rows.
printf "$row" workload 'local cache' transport ops/s 'p50 (us)' 'p99 (us)' 'hit ratio' \
  'local hits' 'READs per GET' 'lease term'
for name in {B,C}-{off,32MiB}; do
  # shellcheck disable=SC2046,SC2059,SC2183 # One word for each field.
  printf "$row" "${name%-*}" "${name#*-}" $(printf '%s %.0f %.2f %.2f %.3f %.3f %.3f %.1fs' \
    $(jq -r '.transport, .ops_per_sec, .p50_us, .p99_us, .hit_ratio, .local_hit_ratio,
      .reads_per_get, .lease_term_s' "$scratch/$name"))
done
printf '\n  %s\n\n' 'A key is cached locally only where its reads save more than its recalls cost.'
