#!/usr/bin/env bash
# Removes and remakes the guest's device, then runs the quickstart on it as on an RDMA host.
source "$(dirname "$0")/lib.sh"

if ! is_guest; then
  in_guest tests/scripts/setup-softroce.sh
  exit
fi

expect_devices() {
  [[ $(ls /sys/class/infiniband) == "$1" ]] || die "expected devices '$1', not: $(rdma link)"
}

for _ in 1 2; do
  deploy/setup-softroce.sh --remove roce0 >/dev/null
  expect_devices ''
done
expect_refusal 'no RDMA port is up' deploy/demo.sh rdma
expect_refusal 'no interface' deploy/setup-softroce.sh absent0
expect_refusal 'no default route' deploy/setup-softroce.sh
expect_refusal 'loopback' deploy/setup-softroce.sh lo

ip route add default dev roce0
for _ in 1 2; do
  deploy/setup-softroce.sh >/dev/null
  expect_devices rxe0
done
pass 'setting up and removing can be repeated'

deploy/demo.sh rdma --records=200 --operations=1000 >"$scratch/output"
expect_table rdma "$scratch/output"
