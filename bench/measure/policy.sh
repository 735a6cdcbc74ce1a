#!/usr/bin/env bash
# The default policy on the live daemon under YCSB-C, beside leasekv-model plan; then, in replay, how
# it meets a new hot set and a scan.
source "$(dirname "$0")/lib.sh"

# live RECORDS FLAG...: the flags describe the traffic, to both programs.
live() {
  local traffic=(--records="$1" --value_size=1000 "${@:2}")
  start_server --memory=32MiB
  leasekv-bench --server="$server" --transport=shm --workload=c "${traffic[@]}" --warmup=2000000 \
    --operations=2000000 --json >"$scratch/live" 2>/dev/null
  stop_server
  leasekv-model plan "${traffic[@]}" --memory=32MiB --json \
    --rate="$(jq .ops_per_sec "$scratch/live")" >"$scratch/plan"
  jq -r --slurpfile plan "$scratch/plan" '$plan[0] as $p | [.hit_ratio, $p.hit_ratio,
    .renewed_keys_per_get, $p.renewals_per_s / .ops_per_sec] | @tsv' "$scratch/live" |
    xargs printf "  %-38s %7.4f %7.4f %9.4f %7.4f\n" "--records=$*"
}

say "policy: leasekv-server --memory=32MiB, which holds 28,900 records of 1,000 bytes; YCSB-C on shm"
printf '  %-38s %7s %7s %9s %7s\n' '' hits planned renewals planned
live 290000 --distribution=ycsb
live 290000 --alpha=0.99
live 60000 --distribution=ycsb
live 27000 --distribution=ycsb
python3 bench/measure/popularity_shift.py "$scratch"
