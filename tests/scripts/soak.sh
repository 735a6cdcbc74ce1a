#!/usr/bin/env bash
# Runs a cache and a store under mixed sizes, TTLs, and clients that come, go and are killed. It
# checks every value, and fails on any error or if the servers' memory, descriptors or queue pairs grow.
#
#   tests/scripts/soak.sh [--rdma] SECONDS
#
# With --rdma it runs a cache in the SoftRoCE guest, and also takes the link down and up:
# its carrier under load, and its interface between rounds.
source "$(dirname "$0")/lib.sh"

[[ ${*: -1} =~ ^[0-9]+$ ]] || usage 2
seconds=${*: -1}
if [[ $1 == --rdma ]] && ! is_guest; then
  VM_SECONDS=$((seconds + 300)) in_guest tests/scripts/soak.sh "$@"
  exit
fi

# Each size, how many records have it, and the operations a second.
if is_guest; then
  mixes=(100:2000:200 20000:200:10) transports=(rdma)
  start_server --memory=8MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on --read_lease_term=200ms
  servers=("$server") pids=("$server_pid")
else
  mixes=(16:400000:1000 1000:40000:500 20000:2000:100 1000000:40:5) transports=(shm tcp)
  start_server --memory=16MiB --threads=2 --read_lease_term=200ms
  servers=("$server") pids=("$server_pid")
  start_server --memory=16MiB --threads=2 --data_dir="$scratch/data" --disk_memory=16MiB
  servers+=("$server") pids+=("$server_pid")
fi

pick() { echo "${@:RANDOM % $# + 1:1}"; }

# Sets $client to a new one's process.
start_client() {
  local size records rate workload
  IFS=: read -r size records rate <<<"$(pick "${mixes[@]}")"
  workload=$(mktemp "$scratch/workload.XXXXXX")
  # Each size has keys of its own length, since --verify checks a value's size too.
  pick $'readproportion=0.5\nupdateproportion=0.5' $'readproportion=0.95\nupdateproportion=0.05' \
    >"$workload"
  echo "zeropadding=$((17 + ${#size}))" >>"$workload"
  leasekv-bench --server="$1" --transport="$(pick "${transports[@]}")" --verify --json --noload \
    --workload="$workload" --distribution="$(pick zipf uniform)" --records="$records" \
    --value_size="$size" --rate="$rate" --depth="$(pick 1 8)" --ttl="$(pick 0 300ms 20s)" \
    --local_cache="$(pick 0 1MiB)" --duration="$2" --timeout=60s >"$3" 2>&1 &
  client=$!
}

flap() {
  # shellcheck disable=SC2086 # Each is a word or two.
  ip link set roce0 $1 && sleep 1 && ip link set roce0 $2
}

run_round() {
  local address clients=() victims=()
  for address in "${servers[@]}"; do
    for _ in 1 2; do
      start_client "$address" 4s "$scratch/client${#clients[@]}"
      clients+=("$client")
    done
    start_client "$address" 1h /dev/null
    victims+=("$client")
  done
  sleep "2.$((RANDOM % 10))"
  kill -KILL "${victims[@]}"
  wait "${victims[@]}" 2>/dev/null || true
  ! is_guest || flap 'carrier off' 'carrier on'
  for client in "${!clients[@]}"; do
    if ! wait "${clients[client]}" || ! jq -e '.errors == 0' "$scratch/client$client" >/dev/null; then
      die "round $round: $(<"$scratch/client$client")"
    fi
    operations=$((operations + $(jq .operations "$scratch/client$client")))
  done
  rm "$scratch"/workload.*
}

# In KiB. What --memory and RocksDB's files map is bounded anyway.
heap() { awk '/RssAnon/ {print $2}' "/proc/$1/status"; }

peak() { jq -s max "$1"; }

# expect_level PID MEASURE SLACK: MEASURE of its heap grew by at most 10% and SLACK KiB.
expect_level() {
  local before after
  before=$("$2" "$scratch/early$1") after=$("$2" "$scratch/late$1")
  summary+=" [$2 $before, then $after]"
  # A short run ends while the heap is still growing to its working size.
  ((after <= before + before / 10 + $3 + (seconds < 600 ? 8192 : 0))) || die "memory grew: $summary"
}

# The data directory's files come and go.
handles() {
  for pid in "${pids[@]}"; do
    for file in "/proc/$pid/fd"/*; do readlink "$file" || true; done
  done | grep -vc "$scratch/data"
  if is_guest; then rdma resource show qp | grep -c 'type RC' || true; fi
}

at_rest=$(handles)
is_at_rest() { [[ $(handles) == "$at_rest" ]]; }

SECONDS=0 operations=0
for ((round = 1; round <= 2 || SECONDS < seconds; ++round)); do
  run_round
  await "$server_pid" is_at_rest ||
    die "round $round left descriptors or queue pairs: $(handles | xargs), not $(xargs <<<"$at_rest")"
  # Only now: if a connection ends while its interface is down, Linux 6.1's SoftRoCE never connects
  # again, whatever the program.
  ! is_guest || flap down up
  if ((round == 1 || SECONDS < seconds / 2)); then half=early; else half=late; fi
  for pid in "${pids[@]}"; do heap "$pid" >>"$scratch/$half$pid"; done
done

summary="$((round - 1)) rounds, $operations operations; heap in KiB of the cache"
expect_level "${pids[0]}" median 0
expect_level "${pids[0]}" peak 0
if ! is_guest; then
  summary+=", and of the store"
  expect_level "${pids[1]}" median 0
  # RocksDB's write buffers fill and empty by turns, and take up to 3/8 of --disk_memory.
  expect_level "${pids[1]}" peak 6144
fi
pass "$summary"
