#!/usr/bin/env bash
# Prints samples of leasekv and perftest on this host's RDMA device: case, subject and value, with
# tabs between them.
#
#   rdma.sh ROUNDS SECONDS [PEER]
#
# With PEER, the servers run on that host, which ssh must reach, from a checkout at the same path.
source "$(dirname "$0")/../measure/lib.sh"

(($# == 2 || $# == 3)) || usage 2
seconds=$2
read -r device _ < <(rdma_port) || die "no RDMA device is up with an IPv4 address"
scale=200 # A card is about this much faster than the guest, so perftest runs that much longer.
if is_guest; then scale=1; fi
read_bytes=$(((40 + 23 + 100 + 15) / 16 * 16)) # A header, a YCSB key and the value.
small=(--records=1000 --value_size=100)
large=(--records=16 --value_size=1MiB --in_place)
printf 'readproportion=0\nupdateproportion=1\n' >"$scratch/sets"

allowed_cores=$(awk '/^Cpus_allowed_list/ {print $2}' /proc/self/status)
client_core=${allowed_cores%%[,-]*}

servers_end=$PWD/bench/compare/rdma-server.sh
mkfifo "$scratch"/{questions,answers}
if (($# == 3)); then
  ssh -- "$3" "$(printf 'env BUILD_DIR=%q %q --build' "$BUILD_DIR" "$servers_end")"
else
  [[ $allowed_cores != "$client_core" ]] || die "this measurement needs two cores"
  "$servers_end"
fi <"$scratch/questions" >"$scratch/answers" &
servers_pid=$!
exec {questions}>"$scratch/questions" {answers}<"$scratch/answers"

# ask WORD...: prints the answer of rdma-server.sh.
ask() {
  local answer
  echo "$*" >&"$questions"
  read -r answer <&"$answers" || die "the servers' end has stopped"
  echo "$answer"
}

# ours FLAG...: leaves the result in $scratch/run.
ours() {
  taskset -c "$client_core" leasekv-bench --server="$server" --transport=rdma --json \
    --auth_token_file="$scratch/token" --duration="${seconds}s" --workload=c "$@" \
    >"$scratch/run" 2>"$scratch/log" || die "leasekv-bench failed: $(<"$scratch/log")"
}
field() { jq "$1" "$scratch/run"; }

# perftest COLUMN PROGRAM SIZE ITERATIONS FLAG...: prints that column of the result.
perftest() {
  local command=("$2" --size="$3" --iters=$(($4 * scale)) "${@:5}" --CPU-freq --port=18515)
  ask perftest "${command[@]}" >/dev/null
  taskset -c "$client_core" "${command[@]}" --ib-dev="$device" "${server%:*}" 2>"$scratch/errors" |
    awk -v size="$3" -v column="$1" '$1 == size {print $column; found = 1} END {exit !found}' ||
    die "$2 gave no result: $(<"$scratch/errors")"
}

# path LABEL FLAG...: what a GET costs the wire and the server.
path() {
  local before
  before=$(ask cpu)
  ours "${small[@]}" --noload "${@:2}"
  sample 'server CPU per GET (us)' "leasekv, $1" "$(field "($(ask cpu) - $before) / .gets / 1e3")"
  sample 'READs per GET' "leasekv, $1" "$(field .reads_per_get)"
  sample 'messages per GET' "leasekv, $1" "$(field .messages_per_get)"
}

od -An -N16 -tx8 /dev/urandom | tr -d ' ' >"$scratch/token"
server=$(ask "$(<"$scratch/token")")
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

all_connected() {
  leasekv-cli --server="$server" --auth_token_file="$scratch/token" stats --json |
    jq -e '.connections > 100' >/dev/null
}
before=$(ask resident)
leasekv-bench --server="$server" --transport=rdma --auth_token_file="$scratch/token" --noload \
  --threads=100 --rate=0.001 &>"$scratch/log" {questions}>&- &
await $! all_connected || die "the clients did not connect: $(<"$scratch/log")"
sample 'server memory for each of 100 clients (KiB)' leasekv $((($(ask resident) - before) / 100))
exec {questions}>&-
wait "$servers_pid"
