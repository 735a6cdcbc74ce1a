#!/usr/bin/env bash
# Prints samples of leasekv and perftest on this host's RDMA device: case, subject and value, with
# tabs between them.
#
#   rdma.sh ROUNDS SECONDS
source "$(dirname "$0")/../measure/lib.sh"

(($# == 2)) || usage 2
seconds=$2
read -r device address < <(rdma_port) || die "no RDMA device is up with an IPv4 address"
scale=200 # A card is about this much faster than the guest, so perftest runs that much longer.
if is_guest; then scale=1; fi
read_bytes=$(((40 + 23 + 100 + 15) / 16 * 16)) # A header, a YCSB key and the value.
small=(--records=1000 --value_size=100)
large=(--records=16 --value_size=1MiB --in_place)
printf 'readproportion=0\nupdateproportion=1\n' >"$scratch/sets"

allowed_cores=$(awk '/^Cpus_allowed_list/ {print $2}' /proc/self/status)
client_core=${allowed_cores%%[,-]*}
other_core=${allowed_cores##*[,-]}
((client_core != other_core)) || die "this measurement needs two cores"

server_cpu_ns() { cut -d ' ' -f 1 "/proc/$server_pid"/task/*/schedstat | jq -s add; }
perftest_listens() { grep -qi ':4853 [0:]* 0A ' /proc/net/tcp /proc/net/tcp6; } # Port 18515.

# ours FLAG...: leaves the result in $scratch/run.
ours() {
  taskset -c "$client_core" leasekv-bench --server="$server" --transport=rdma --json \
    --auth_token_file="$scratch/token" --duration="${seconds}s" --workload=c "$@" \
    >"$scratch/run" 2>"$scratch/log" || die "leasekv-bench failed: $(<"$scratch/log")"
}
field() { jq "$1" "$scratch/run"; }

# perftest COLUMN PROGRAM SIZE ITERATIONS FLAG...: prints that column of the result.
perftest() {
  local command=("$2" --size="$3" --iters=$(($4 * scale)) "${@:5}") pid
  command+=(--ib-dev="$device" --CPU-freq --port=18515)
  taskset -c "$other_core" "${command[@]}" &>"$scratch/log" &
  pid=$!
  await "$pid" perftest_listens || die "$2 did not start: $(<"$scratch/log")"
  taskset -c "$client_core" "${command[@]}" "$address" 2>"$scratch/errors" |
    awk -v size="$3" -v column="$1" '$1 == size {print $column; found = 1} END {exit !found}' ||
    die "$2 gave no result: $(<"$scratch/errors")"
  wait "$pid"
}

# path LABEL FLAG...: what a GET costs the wire and the server.
path() {
  local before
  before=$(server_cpu_ns)
  ours "${small[@]}" --noload "${@:2}"
  sample 'server CPU per GET (us)' "leasekv, $1" "$(field "($(server_cpu_ns) - $before) / .gets / 1e3")"
  sample 'READs per GET' "leasekv, $1" "$(field .reads_per_get)"
  sample 'messages per GET' "leasekv, $1" "$(field .messages_per_get)"
}

od -An -N16 -tx8 /dev/urandom | tr -d ' ' >"$scratch/token"
start_server --memory=64MiB --bind="$address" --auth_token_file="$scratch/token" --rdma=on
for thread in "/proc/$server_pid"/task/*; do taskset -pc "$other_core" "${thread##*/}" >/dev/null; done
for _ in $(seq "$1"); do
  ours "${small[@]}" --preread
  sample 'GET p50 (us)' leasekv "$(field .get_p50_us)"
  sample 'GET p50 (us)' ib_read_lat "$(perftest 5 ib_read_lat "$read_bytes" 5000)"
  ours "${small[@]}" --noload --workload="$scratch/sets"
  sample 'SET p50 (us)' leasekv "$(field .p50_us)"
  # It reports half of a round trip.
  sample 'SET p50 (us)' 'ib_send_lat, there and back' \
    "$(calculate "2 * $(perftest 5 ib_send_lat "$read_bytes" 3000)")"
  ours "${small[@]}" --noload --preread --depth=16
  sample 'depth 16 (ops/s)' leasekv "$(field .ops_per_sec)"
  for list in 1 16; do
    rate=$(perftest 5 ib_read_bw "$read_bytes" 9600 --tx-depth=16 --post_list="$list")
    sample 'depth 16 (ops/s)' "ib_read_bw, $list to a doorbell" "$(calculate "1e6 * $rate")"
  done
  path one-sided --preread
  path 'by request' --get_by_request
  ours "${large[@]}" --preread
  sample '1 MiB values (MiB/s)' 'leasekv GET' "$(field .ops_per_sec)"
  ours "${large[@]}" --noload --workload="$scratch/sets"
  sample '1 MiB values (MiB/s)' 'leasekv SET' "$(field .ops_per_sec)"
  sample '1 MiB values (MiB/s)' ib_read_bw "$(perftest 4 ib_read_bw 1048576 50 --tx-depth=1)"
  taskset -c "$client_core" leasekv-bench --target=floor --workload=c "${large[@]}" --json \
    --duration="${seconds}s" >"$scratch/run"
  sample '1 MiB values (MiB/s)' 'copy and checksum alone' "$(field .ops_per_sec)"
done

resident_kib() { awk '/^VmRSS/ {print $2}' "/proc/$server_pid/status"; }
all_connected() {
  leasekv-cli --server="$server" --auth_token_file="$scratch/token" stats --json |
    jq -e '.connections > 100' >/dev/null
}
before=$(resident_kib)
leasekv-bench --server="$server" --transport=rdma --auth_token_file="$scratch/token" --noload \
  --threads=100 --rate=0.001 &>"$scratch/log" &
await $! all_connected || die "the clients did not connect: $(<"$scratch/log")"
sample 'server memory for each of 100 clients (KiB)' leasekv $((($(resident_kib) - before) / 100))
stop_server
