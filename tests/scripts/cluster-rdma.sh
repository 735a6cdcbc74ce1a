#!/usr/bin/env bash
# Two servers and etcd in the SoftRoCE guest. One is stopped while its card goes on serving READs.
source "$(dirname "$0")/lib.sh"

if ! is_guest; then
  in_guest --add={etcd,"$BUILD_DIR/tests/bin/cluster_witness"} tests/scripts/cluster-rdma.sh
  exit
fi

etcd --data-dir="$scratch/etcd" --{listen,advertise}-client-urls=http://127.0.0.1:2379 \
  --{listen,initial-advertise}-peer-urls=http://127.0.0.1:2380 \
  --initial-cluster=default=http://127.0.0.1:2380 2>"$scratch/etcd.log" &
await $! grep -q 'serving insecure' "$scratch/etcd.log" || die "etcd: $(<"$scratch/etcd.log")"
for _ in 1 2; do
  start_server --memory=16MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on --read_lease_term=1s \
    --etcd=127.0.0.1 --cluster=guest
done
server=etcd://127.0.0.1/guest

has_settled_with() {
  leasekv-cli --server="$server" cluster status --json |
    jq -e ".moves == [] and [.members[].shards] == $1" >/dev/null
}
settle() { await "$server_pid" has_settled_with "$1" || die "the shards never came to be $1"; }

settle '[2048, 2048]'
bench rdma --workload=c --records=1000 --preread --depth=16 --operations=5000 >"$scratch/run"
expect 'warm batches over two servers' "$scratch/run" '.hit_ratio == 1 and .reads_per_get <= 1.05'

coproc witness { cluster_witness "$server" rdma; }
exec {to}>&"${witness[1]}"- {from}<&"${witness[0]}"-
report() {
  echo >&"$to"
  read -r line <&"$from" || die "the witness has given up"
  pass "$1: $line"
}
report 'both serve'
kill -STOP "$server_pid"
settle '[4096]'
report 'one is stopped'
kill -CONT "$server_pid"
settle '[2048, 2048]'
report 'it is back'
exec {to}>&-
jq -es 'length == 1 and .[0].reads > 100' <&"$from" >/dev/null || die "the history is not linearizable"
pass 'the history is linearizable'
