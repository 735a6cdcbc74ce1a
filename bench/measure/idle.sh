#!/usr/bin/env bash
# The share of a core that a server uses while its clients are connected and silent.
source "$(dirname "$0")/lib.sh"

seconds=10
connections() { leasekv-cli --server="$server" stats --json | jq -e .connections; }
all_connected() { (($(connections) > 8)); } # The CLI is one more.

start_server --memory=256MiB --threads=2
leasekv-bench --server="$server" --operations=0 --depth=64 >/dev/null
# At this rate each client makes one call, and then waits for longer than the measurement.
for transport in shm tcp; do
  leasekv-bench --server="$server" --transport="$transport" --workload=c --noload --threads=4 \
    --rate=0.01 >/dev/null 2>>"$scratch/clients" &
done
await $! all_connected || die "the clients did not connect: $(cat "$scratch/clients")"
sleep 1

say "idle: leasekv-server --memory=256MiB --threads=2, 100,000 records, 4 shm and 4 tcp clients"
before=$(server_cpu_ns)
sleep "$seconds"
after=$(server_cpu_ns)
all_connected || die "a client left during the measurement"
printf '  %.3f%% of a core over %d s, from /proc/PID/task/*/schedstat (target: under 1%%)\n' \
  "$(calculate "($after - $before) / 1e7 / $seconds")" "$seconds"
