#!/usr/bin/env bash
# The main job, with what tests/scripts/install.sh has installed. It runs this in the guest.
source "$(dirname "$0")/lib.sh"

is_guest || die "this runs in the guest; use: tests/scripts/install.sh"
start_server --memory=32MiB --bind="$GUEST_ADDRESS" --insecure --rdma=on
bench rdma --workload=b --records=200 --preread --operations=1000 >"$scratch/run"
expect "the package's programs" "$scratch/run" '.transport == "rdma" and .reads_per_get >= 1'
for program in from-package from-c; do
  "$program" "$server" | grep -q '^hello over' || die "$program did not greet"
done
python3 -m on_rdma "$server"
pass 'the Python package over RDMA'
stop_server
