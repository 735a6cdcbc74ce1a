#!/usr/bin/env bash
# The live lease term and miss ratio against theory, at a rate, at ten times that, and back.
source "$(dirname "$0")/lib.sh"

memory_mib=16
value_bytes=1000
records=$((10 * memory_mib * 1024 * 1024 / value_bytes))
alpha=0.99
workload=(--transport=shm --workload=c --distribution=zipf --alpha="$alpha" --records="$records"
  --value_size="$value_bytes" --noload)

# traffic RATE SECONDS: starts the client, and sets $bench_pid.
traffic() {
  leasekv-bench --server="$server" "${workload[@]}" --rate="$1" --duration="$2s" --json \
    >"$scratch/run" 2>"$scratch/log" &
  bench_pid=$!
}

await_traffic() { wait "$bench_pid" || die "the client failed: $(<"$scratch/log")"; }

# phase RATE SECONDS: settles for SECONDS, then measures for as long again.
phase() {
  traffic "$@"
  await_traffic
  traffic "$@"
  for _ in $(seq "$(($2 - 1))"); do
    sleep 1
    leasekv-cli --server="$server" stats --json
  done >"$scratch/stats"
  await_traffic
  jq -c --slurpfile stats "$scratch/stats" '{run: ., stats: $stats}' "$scratch/run" \
    >>"$scratch/phases"
}

say "controller: leasekv-server --policy=lease --memory=${memory_mib}MiB, with ten times the data"
echo "  leasekv-bench ${workload[*]} --rate=RATE"
start_server --policy=lease --memory="${memory_mib}MiB"
phase 5000 25
phase 50000 8
phase 5000 25
stop_server
python3 bench/measure/controller.py "$alpha" <"$scratch/phases"
