#!/usr/bin/env bash
# Gives the guest more RDMA devices, and a bond that fails over.
source "$(dirname "$0")/lib.sh"

if ! is_guest; then
  in_guest tests/scripts/rdma-devices.sh
  exit
fi

cli() { leasekv-cli --server="$1:${server##*:}" --transport=rdma --timeout=20s "${@:2}"; }
logged() { grep -q "$1" "$scratch/server.log"; }
expect_log() { await "$server_pid" logged "$1" || die "no '$1' in: $(<"$scratch/server.log")"; }

add_device() {
  ip link add "$1" type dummy
  ip link set "$1" up
  rdma link add "rxe_$1" type rxe netdev "$1"
}

# The root of a user namespace has no CAP_IPC_LOCK on the host. There is room to pin --memory once.
mkdir "$scratch/bin"
cat >"$scratch/bin/leasekv-server" <<END
#!/usr/bin/env bash
ulimit -l 49152
exec unshare -r $(type -P leasekv-server) "\$@"
END
chmod +x "$scratch/bin/leasekv-server"
start_limited() { PATH=$scratch/bin:$PATH start_server --memory=32MiB --bind=0.0.0.0 --insecure "$@"; }

add_device second
start_limited --rdma=on
expect_log 'offering RDMA on rxe0$'
! logged rxe_second || die "a device with no address was set up: $(<"$scratch/server.log")"
cli "$GUEST_ADDRESS" set key value
stop_server
pass 'a device with no address takes none of the locked-memory limit'

start_server --memory=4MiB --bind=0.0.0.0 --insecure --rdma=on
ip address add 198.51.100.1/24 dev second
await "$server_pid" cli 198.51.100.1 set key value || die "a new address is not served"
stop_server
pass 'a device that gets an address later is set up for its first client'

packets() { cat "/sys/class/infiniband/$1/ports/1/hw_counters/sent_pkts"; }
has_sent() { (($(packets "$1") > $2 + 3000)); } # Several values, and not only a handshake.
await_traffic() {
  await "$run" has_sent "$1" "$(packets "$1")" || die "no values cross $1: $(<"$scratch/run")"
}
start_server --memory=32MiB --bind=0.0.0.0 --insecure --rdma=on
printf 'readproportion=0\nupdateproportion=1\n' >"$scratch/sets"
batches=(leasekv-bench --transport=rdma --records=8 --value_size=1MiB --depth=8 --in_place
  --duration=10min --timeout=10min)
for workload in "$scratch/sets" c; do
  "${batches[@]}" --server="$GUEST_ADDRESS:${server##*:}" --workload="$workload" &>"$scratch/run" &
  run=$!
  await_traffic rxe0
  await_traffic rxe_second
  ip address delete 198.51.100.1/24 dev second
  # More than the batch that was under way. A set that was sent whole has an unknown outcome.
  for _ in 1 2 3 4; do
    await "$run" has_sent rxe0 "$(packets rxe0)" || grep -q 'set .*unknown outcome' "$scratch/run" ||
      die "the run has stopped: $(<"$scratch/run")"
  done
  ip address add 198.51.100.1/24 dev second
  if [[ $workload == c ]]; then await_traffic rxe_second; fi
  kill "$run" || [[ $workload != c ]]
  wait "$run" || true
  ! grep ^error: "$scratch/run" | grep -v 'set .*\(unknown outcome\|went unanswered\)' ||
    die "a call failed: $(<"$scratch/run")"
done
stop_server
pass 'batches of large values use both devices, and go on when one is lost'

# Once with the slow port on the server's side, and once on the client's.
echo '1 Gb/sec' >"$scratch/rate"
rate=/sys/class/infiniband/rxe_second/ports/1/rate
for side in server client; do
  [[ $side != server ]] || mount --bind "$scratch/rate" "$rate"
  start_server --memory=32MiB --bind=0.0.0.0 --insecure --rdma=on
  if [[ $side == server ]]; then umount "$rate"; else mount --bind "$scratch/rate" "$rate"; fi
  before=$(packets rxe_second)
  "${batches[@]}" --server="$GUEST_ADDRESS:${server##*:}" --workload=c --operations=64 &>"$scratch/run" ||
    die "the run failed: $(<"$scratch/run")"
  (($(packets rxe_second) < before + 100)) || die "values crossed the $side's slower port"
  stop_server
done
umount "$rate"
pass 'a port that is slower than another carries no values'

start_limited --rdma=on
expect_log 'not offering RDMA on rxe.*Each device counts --memory against the limit'
if logged '] offering RDMA on rxe0$'; then served=$GUEST_ADDRESS; else served=198.51.100.1; fi
cli "$served" set key value
stop_server
pass 'a device that cannot be set up leaves RDMA on for the other'
rdma link delete rxe_second
ip link delete second

# make_bond: of the interfaces left and right. Its hardware address changes when it fails over.
make_bond() {
  ip link add bonded type bond mode active-backup fail_over_mac active miimon 100
  for interface in left right; do
    ip link set "$interface" down
    ip link set "$interface" master bonded
  done
  ip link set bonded up
  ip address add 203.0.113.1/24 dev bonded
}
fail_over() { ip link set bonded type bond active_slave right; }

# One device for the whole bond, as on a card with two ports.
for interface in left right; do ip link add "$interface" type dummy; done
make_bond
rdma link add rxe_bonded type rxe netdev bonded
start_server --memory=4MiB --bind=203.0.113.1 --insecure --rdma=on
leasekv-bench --server="$server" --transport=rdma --workload=c --records=10 --value_size=100 \
  --duration=10min --timeout=10min &>"$scratch/run" &
run=$!
hits() { leasekv-cli --server="$server" stats --json | jq .one_sided_hits; }
has_read() { (($(hits) > $1)); }
await_reads() { await "$run" has_read "$(hits)" || die "no reads: $(<"$scratch/run")"; }
await_reads
fail_over
await_reads
await_reads # The first may have counted a report from before.
dmesg | grep 'RDMA CM addr change' >/dev/null || die "the kernel reported no address change"
kill "$run"
wait "$run" || true
cli 203.0.113.1 set key value
! logged ADDR_CHANGE || die "a failover was logged as a fault: $(<"$scratch/server.log")"
stop_server
pass 'a client and the listener go on after a failover'
rdma link delete rxe_bonded
for interface in bonded left right; do ip link delete "$interface"; done

# A device for each interface, as with two cards.
for interface in left right; do add_device "$interface"; done
make_bond
start_server --memory=4MiB --bind=203.0.113.1 --insecure --rdma=on
expect_log 'offering RDMA on rxe_left$'
fail_over
expect_log 'has moved to rxe_right'
rdma resource show cm_id link rxe_right/1 | grep LISTEN >/dev/null || die "nothing listens on rxe_right"
cli 203.0.113.1 set key value
stop_server
pass 'the listener follows its address to another device'
for interface in left right; do rdma link delete "rxe_$interface"; done
for interface in bonded left right; do ip link delete "$interface"; done
