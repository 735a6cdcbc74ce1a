#!/usr/bin/env bash
# Installs the Debian 12 packages that are missing.
#
#   deploy/install-deps.sh [build] [guest] [test] [lint]
#
#   build  the compiler and libraries
#   guest  QEMU and a kernel for deploy/softroce-vm
#   test   what the tests and measurements run beside leasekv
#   lint   the linters
#
# With no argument it installs all four.
source "$(dirname "$0")/lib.sh"

declare -A packages=(
  [build]="g++ make cmake ninja-build pkg-config libibverbs-dev librdmacm-dev ibverbs-providers
           libgflags-dev libgoogle-glog-dev libxxhash-dev nlohmann-json3-dev libhiredis-dev
           libcurl4-openssl-dev libnuma-dev libeigen3-dev zlib1g-dev libarchive-dev libcsv-dev
           librocksdb-dev prometheus-cpp-dev libevent-dev python3-dev pybind11-dev libdlpack-dev
           libgtest-dev libgmock-dev libbenchmark-dev libssl-dev iproute2 jq"
  [guest]="qemu-system-x86 busybox-static kmod cpio xz-utils iproute2 ibverbs-providers jq"
  [test]="memcached redis-server perftest iperf3 python3 jq git libmemcached-tools nutcracker prometheus
          python3-pytest python3-numpy python3-pymemcache python3-pylibmc python3-redis python3-pip
          python3-yaml dpkg-dev fakeroot file systemd clang-22 libclang-rt-22-dev
          etcd-server etcd-client nftables openssl redis-tools python3-django tcl perl
          php-cli php-memcached php-redis ruby ruby-dalli ruby-redis libsasl2-modules"
  [lint]="git clang-format clang-22 libclang-rt-22-dev clang-tidy-22 shellcheck flake8 mypy python3-numpy jq"
)
# Node from another source brings its own npm, and conflicts with Debian's.
command -v npm >/dev/null || packages[test]+=" nodejs npm"

# A source that cannot be reached matters only if the next step needs it.
update_lists() { as_root apt-get update -qq || echo "Could not run 'apt-get update' as root." >&2; }

install() {
  local package
  say "Installing with apt-get: $*"
  update_lists
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" ||
    die "could not install; run as root: apt-get update && apt-get install $*"
  # Debian starts these as services, but the tests start their own.
  for package; do
    if [[ $package =~ ^(memcached|redis-server|nutcracker|prometheus|etcd-server)$ && -d /run/systemd/system ]]; then
      as_root systemctl disable --now "${package/etcd-server/etcd}" ||
        die "could not stop a new service; run as root: systemctl disable --now $package"
    fi
  done
}

(($# > 0)) || set -- build guest test lint
wanted=
for group; do
  [[ $group != --help ]] || usage 0
  [[ -v packages[$group] ]] || usage 2
  wanted+=" ${packages[$group]}"
done

if ! command -v dpkg-query >/dev/null; then
  say "This is not Debian, so nothing is installed. Its packages would be: $(xargs <<<"$wanted")"
  exit
fi

missing=()
for package in $(xargs -n 1 <<<"$wanted" | sort -u); do
  dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
    missing+=("$package")
done
((${#missing[@]} == 0)) || install "${missing[@]}"

if [[ " $* " == *" guest "* ]] && ! deploy/guest/fetch-kernel.sh; then
  say "Updating the package lists, to try again"
  update_lists
  deploy/guest/fetch-kernel.sh
fi
