#!/usr/bin/env bash
# Installs what is missing, builds leasekv, runs YCSB-B against a new server and cleans up.
#
#   deploy/quickstart.sh          over shared memory
#   deploy/quickstart.sh --rdma   over this host's RDMA device, or else SoftRoCE in a QEMU guest
source "$(dirname "$0")/lib.sh"

case $* in
  '' | --rdma) ;;
  --help) usage 0 ;;
  *) usage 2 ;;
esac

deploy/install-deps.sh build
build_programs

if rdma_address >/dev/null; then
  if [[ $* == --rdma ]]; then
    say "Using this host's RDMA device"
    deploy/demo.sh rdma
  else
    say "Using shared memory (shm). Add --rdma to use this host's RDMA device."
    deploy/demo.sh shm
  fi
elif [[ $* == --rdma ]]; then
  say "No RDMA device is up with an IPv4 address, so using SoftRoCE in a QEMU guest"
  deploy/install-deps.sh guest
  in_guest deploy/demo.sh rdma --records=2000 --operations=20000
  echo "These figures are from an emulated CPU and a software device, not from RDMA hardware."
  echo "The counts hold for hardware; the speeds do not."
else
  say "No RDMA device is up, so using shared memory (shm). Add --rdma for SoftRoCE in a guest."
  deploy/demo.sh shm
fi
