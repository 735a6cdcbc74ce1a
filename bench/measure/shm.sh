#!/usr/bin/env bash
# YCSB-C from one thread: leasekv over shared memory, against memcached on one TCP connection.
source "$(dirname "$0")/lib.sh"

workload=(--workload=c --records=1000000 --value_size=100 --threads=1)
timed=(--noload --duration=3s --json)
pick_cores

# run NAME FLAG...: adds one round's rate to the file NAME.
run() {
  taskset -c "$client_core" leasekv-bench "${workload[@]}" "${timed[@]}" "${@:2}" >"$scratch/run"
  jq -e 'select(.hit_ratio == 1).ops_per_sec' "$scratch/run" >>"$scratch/$1" ||
    die "$1 did not hold every record: $(cat "$scratch/run")"
}

start_server --memory=512MiB
pin "$other_core" "$server_pid"
leasekv=(--server="$server" --transport=shm)

MEMCACHED_PORT_FILENAME=$scratch/port memcached -l 127.0.0.1 -p -1 -m 512 -t 1 -L -u "$(id -un)" &
memcached_pid=$!
await "$memcached_pid" grep -qs TCP "$scratch/port" || die "memcached did not start"
memcached=(--target=memcached --server="127.0.0.1:$(awk '/^TCP/ {print $3}' "$scratch/port")")

say "shm: YCSB-C against $(memcached -V), medians of $ROUNDS interleaved rounds"
echo "  leasekv-bench ${workload[*]} ${timed[*]} --transport=shm --preread"
echo "  leasekv-bench ${workload[*]} ${timed[*]} --target=memcached"
leasekv-bench "${workload[@]}" "${leasekv[@]}" --operations=0 --depth=64 >/dev/null
leasekv-bench "${workload[@]}" "${memcached[@]}" --operations=0 --depth=64 >/dev/null
for _ in $(seq "$ROUNDS"); do
  run leasekv "${leasekv[@]}" --preread
  pin "$client_core" "$memcached_pid"
  run memcached-near "${memcached[@]}"
  pin "$other_core" "$memcached_pid"
  run memcached-far "${memcached[@]}"
done
stop_server

report 'leasekv, shm (ops/s)' %.0f "$scratch/leasekv"
report "memcached, tcp, the client's core (ops/s)" %.0f "$scratch/memcached-near"
report 'memcached, tcp, another core (ops/s)' %.0f "$scratch/memcached-far"
best="[$(median "$scratch/memcached-near"), $(median "$scratch/memcached-far")] | max"
printf "  leasekv is %.1fx memcached's best (target: 20x or more)\n" \
  "$(calculate "$(median "$scratch/leasekv") / ($best)")"
