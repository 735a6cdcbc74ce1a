#!/usr/bin/env bash
# YCSB's core workloads over rdma. On a host it boots the SoftRoCE guest, and runs there.
source "$(dirname "$0")/lib.sh"

if ! is_guest; then
  in_guest tests/scripts/ycsb-rdma.sh
  exit
fi

start_server --memory=32MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on
check_core_workloads rdma 1000 1500

bench rdma --workload=c --noload --records=1000 --preread --operations=10000 >"$scratch/run"
expect 'warm GETs' "$scratch/run" \
  '.reads_per_get >= 1 and .reads_per_get <= 1.05 and .messages_per_get <= 0.05'

# A new client remembers no address, so its first GET of each key is cold.
bench rdma --workload=c --noload --records=1000 --distribution=uniform --operations=1000 \
  >"$scratch/run"
expect 'cold GETs' "$scratch/run" \
  '.gets - .warm_gets > 500 and .reads_per_cold_get >= 1.96 and .reads_per_cold_get <= 2.04'
stop_server

# The route picks the GID, among several addresses of either family.
ip address add 192.0.2.77/24 dev roce0
ip address add 2001:db8::1/64 dev roce0 nodad
start_server --memory=4MiB --bind=:: --insecure --rdma=on
for host in "$GUEST_ADDRESS" 192.0.2.77 '[2001:db8::1]'; do
  server=$host:${server##*:}
  bench rdma --workload=a --records=50 --operations=100 >"$scratch/run"
  expect "by way of $host" "$scratch/run" '.hit_ratio == 1 and .reads_per_get >= 1'
done
stop_server
ip address delete 192.0.2.77/24 dev roce0
ip address delete 2001:db8::1/64 dev roce0
