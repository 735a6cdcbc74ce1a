#!/usr/bin/env bash
# Makes a software RDMA device (SoftRoCE, rxe) on an Ethernet interface, until the next reboot.
#
#   deploy/setup-softroce.sh [--remove] [INTERFACE]
#
# INTERFACE is that of the default route unless given. The device takes RoCE packets on UDP port
# 4791 from that network. Running this twice does no harm.
source "$(dirname "$0")/lib.sh"

remove=false
interface=
for argument; do
  case $argument in
    --help) usage 0 ;;
    --remove) remove=true ;;
    -*) usage 2 ;;
    *)
      [[ -z $interface ]] || usage 2
      interface=$argument
      ;;
  esac
done

command -v rdma >/dev/null || die "the rdma program is missing; run: sudo apt-get install iproute2"
[[ -n $interface ]] || interface=$(ip -4 route show default | sed -n '1s/.* dev \([^ ]*\).*/\1/p')
[[ -n $interface ]] || die "there is no default route; name an interface (see: ip address)"
[[ -e /sys/class/net/$interface ]] || die "there is no interface '$interface' (see: ip address)"

device=
for parent in /sys/class/infiniband/*/parent; do
  if grep -qsxF "$interface" "$parent"; then device=$(basename "${parent%/parent}"); fi
done

if $remove; then
  if [[ -n $device ]]; then
    as_root rdma link delete "$device" || die "could not run as root: rdma link delete $device"
  fi
  say "$interface has no SoftRoCE device now"
  exit
fi

[[ $interface != lo ]] || die "RDMA does not run on loopback; name an Ethernet interface"
address=$(ip -4 -oneline address show dev "$interface" | sed -n '1s/.* inet \([0-9.]*\).*/\1/p')
[[ -n $address ]] || die "$interface has no IPv4 address; give it one, or name another interface"

for module in rdma_rxe rdma_ucm; do
  [[ ! -d /sys/module/$module ]] || continue
  modinfo "$module" &>/dev/null || die "kernel $(uname -r) has no $module module;" \
    "boot Debian's standard kernel, or use a guest: deploy/quickstart.sh --rdma"
  as_root modprobe "$module" || die "could not run as root: modprobe $module"
done

if [[ -z $device ]]; then
  number=0
  while [[ -e /sys/class/infiniband/rxe$number ]]; do ((++number)); done
  device=rxe$number
  add=(rdma link add "$device" type rxe netdev "$interface")
  as_root "${add[@]}" || die "could not run as root: ${add[*]}"
fi

say "$device is on $interface. To serve on it:"
echo "    ulimit -l unlimited"
echo "    leasekv-server --bind=$address --rdma=on --auth_token_file=FILE"
