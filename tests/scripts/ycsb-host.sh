#!/usr/bin/env bash
# YCSB's core workloads over shm and tcp.
source "$(dirname "$0")/lib.sh"

start_server --memory=64MiB --threads=2
check_core_workloads shm 10000 50000
check_core_workloads tcp 10000 5000
expect_refusal 'ordered scans' bench shm --workload=e

bench shm --workload=b --records=10000 --threads=32 --preread --operations=1000000 >"$scratch/run"
expect 'workload b with 32 clients' "$scratch/run" \
  '.warm_gets > 0.9 * .gets and .reads_per_warm_get >= 1 and .reads_per_warm_get < 1.15'
stop_server
