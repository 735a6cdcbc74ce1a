#!/usr/bin/env bash
# Breaks the guest's RDMA in one way after another, and mends it with what the doctor prints.
source "$(dirname "$0")/lib.sh"

if ! is_guest; then
  in_guest tests/scripts/doctor.sh
  exit
fi

# Permissions bind only a user who is not root.
echo 'tester:x:1000:1000::/:/usr/local/bin/bash' >/etc/passwd
chmod a+rw /dev/infiniband/* /dev/null
chmod a+rx /
launcher=(bash -c)

doctor() { "${launcher[@]}" "${1-} leasekv-cli --server=$server --transport=rdma --timeout=3s doctor"; }

# The kernel takes a moment to follow a change.
expect_healthy() {
  for _ in 1 2 3 4; do
    doctor "$@" >"$scratch/report" && grep -q '^ok  *rdma  *a READ' "$scratch/report" && return
    sleep 1
  done
  die "expected no fault in: $(<"$scratch/report")"
}

# diagnose LEVEL SUBJECT TEXT [PREAMBLE]: expects that finding, and sets $fix to its command.
diagnose() {
  local status=0 expected=0
  doctor "${4-}" >"$scratch/report" || status=$?
  [[ $1 != FAULT ]] || expected=1
  fix=$(grep -A 1 -E "^$1 +$2 .*$3" "$scratch/report" | sed -n 's/^ *fix: *//p') || true
  [[ -n $fix && $status == "$expected" ]] ||
    die "expected '$1 $2 $3' with a fix, not status $status and: $(<"$scratch/report")"
  pass "$3: $fix"
}

start_server --memory=4MiB --bind=0.0.0.0 --insecure --rdma=on
server=$GUEST_ADDRESS:${server##*:}
expect_healthy
grep -q '^ok  *auto  *shm is the fastest' "$scratch/report" || die "no word on auto"

ip link set roce0 mtu 1500
diagnose note MTU '1024 bytes of a possible 4096'
eval "$fix"
expect_healthy
grep -q '^ok  *MTU  *4096' "$scratch/report" || die "the MTU was not mended"

ip link set roce0 down
diagnose FAULT port 'rxe0 port 1 on roce0 is'
eval "$fix"
expect_healthy

ip address flush dev roce0
diagnose FAULT GIDs 'roce0 has no IP address'
eval "${fix/ADDRESS\/PREFIX/$GUEST_ADDRESS/24}"
expect_healthy

# CAP_IPC_LOCK lifts the limit, and the root of a user namespace has none on the host.
expect_healthy 'ulimit -l 64;'
grep -q '^ok  *memlock' "$scratch/report" || die "the limit was said to bind: $(<"$scratch/report")"
diagnose FAULT memlock 'the locked-memory limit is 64KiB' 'ulimit -l 64; unshare -r'
[[ $fix == *IPC_LOCK* ]] || die "root was told: $fix"

launcher=(su tester -c)
diagnose FAULT memlock 'the locked-memory limit is 64KiB' 'ulimit -S -l 64;'
expect_healthy "ulimit -S -l 64; $fix;"
for file in /dev/infiniband/{rdma_cm,uverbs0}; do
  chmod 600 "$file"
  diagnose FAULT '(rdma_cm|devices)' '(cannot open|cannot use)'
  eval "$fix"
  expect_healthy
done
launcher=(bash -c)
stop_server

rdma link delete rxe0
start_server --memory=4MiB --bind="$GUEST_ADDRESS" --insecure
diagnose FAULT devices 'there is no RDMA device'
eval "$fix"
diagnose FAULT rdma 'the server does not offer it'
stop_server
start_server --memory=4MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on
expect_healthy
stop_server
