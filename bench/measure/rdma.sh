#!/usr/bin/env bash
# The p50 of a warm GET against ib_read_lat's, at the same READ size. Runs in the SoftRoCE guest.
source "$(dirname "$0")/lib.sh"

is_guest || die "this runs in the guest; use: bench/measure.sh rdma"
iterations=10000
# The header, a YCSB key and the value, rounded up as a record's slot is.
read_bytes=$(((40 + 23 + 100 + 15) / 16 * 16))
workload=(--transport=rdma --workload=c --records=1000 --value_size=100)
timed=(--noload --preread --operations="$iterations" --json)
baseline=(ib_read_lat --size="$read_bytes" --iters="$iterations" --CPU-freq --port=18515)

# Both clients get one core, and both servers the other. Neither server spins: ib_read_lat's waits
# on a socket, and leasekv's wakes only for renewals, which are part of its cost.
pick_cores
start_server --memory=32MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on
pin "$other_core" "$server_pid"

say "rdma: SoftRoCE on Linux $(uname -r), $(nproc) cores emulated by QEMU; not RDMA hardware."
echo "  Medians of $ROUNDS interleaved rounds in one boot"
echo "  leasekv-bench ${workload[*]} ${timed[*]}"
echo "  ${baseline[*]}"
leasekv-bench --server="$server" "${workload[@]}" --operations=0 >/dev/null
for _ in $(seq "$ROUNDS"); do
  taskset -c "$client_core" leasekv-bench --server="$server" "${workload[@]}" "${timed[@]}" |
    jq -e 'select(.hit_ratio == 1 and .warm_gets == .gets).get_p50_us' >>"$scratch/leasekv" ||
    die "a run failed, or not all of its GETs were warm hits"

  taskset -c "$other_core" "${baseline[@]}" &>"$scratch/log" &
  baseline_pid=$!
  await "$baseline_pid" perftest_listens || die "ib_read_lat did not start: $(<"$scratch/log")"
  # The fifth column, t_typical, is the median.
  taskset -c "$client_core" "${baseline[@]}" "$GUEST_ADDRESS" 2>"$scratch/errors" |
    awk -v size="$read_bytes" '$1 == size {print $5; found = 1} END {exit !found}' \
      >>"$scratch/baseline" || die "ib_read_lat gave no result: $(<"$scratch/errors")"
  wait "$baseline_pid"
done
stop_server

report 'leasekv, warm GET, p50 (us)' %.1f "$scratch/leasekv"
report "ib_read_lat, $read_bytes bytes, p50 (us)" %.1f "$scratch/baseline"
printf '  A warm GET takes %.2fx a bare READ (target: 1.1x or less)\n' \
  "$(calculate "$(median "$scratch/leasekv") / $(median "$scratch/baseline")")"
