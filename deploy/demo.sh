#!/usr/bin/env bash
# Runs YCSB-B against a new server and prints a table. deploy/quickstart.sh builds, then calls this.
#
#   deploy/demo.sh shm|rdma [BENCH_FLAG...]
source "$(dirname "$0")/lib.sh"

transport=${1-}
access=()
case $transport in
  shm) start_server --memory=64MiB --rdma=off ;;
  rdma)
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

say "Running YCSB-B (95% reads, 5% updates, 100-byte values, one client) against $server"
leasekv-bench --server="$server" --transport="$transport" "${access[@]}" --workload=b \
  --value_size=100 --preread --verify --json "$@" >"$scratch/result"
stop_server

# shellcheck disable=SC2046,SC2183 # One word for each field.
printf '
  transport      %s
  throughput     %.0f ops/s
  p50 / p99      %.2f / %.2f us
  hit ratio      %.3f
  READs per GET  %.3f
  lease term     %.1f s\n\n' $(jq -r '.transport, .ops_per_sec, .p50_us, .p99_us, .hit_ratio,
  .reads_per_get, .lease_term_s' "$scratch/result")
