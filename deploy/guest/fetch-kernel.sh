#!/usr/bin/env bash
# Puts Debian's kernel and its SoftRoCE modules in the user's cache. Installs nothing.
source "$(dirname "$0")/../lib.sh"

is_cached() { compgen -G "$GUEST_KERNEL/modules/*-bonding.ko*" >/dev/null; } # The last module.
! is_cached || exit 0
[[ $(uname -m) == x86_64 ]] || die "the guest runs this host's programs, so it needs an x86-64 host"

package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ {print $2}') || true
[[ -n $package ]] || die "apt does not know Debian's linux-image-amd64; run: sudo apt-get update"
say "Downloading $package for the guest, to $GUEST_KERNEL" >&2
(cd "$scratch" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package") ||
  die "could not download $package; run: sudo apt-get update"
dpkg-deb -x "$scratch"/*.deb "$scratch/package"
version=$(ls "$scratch/package/lib/modules")
depmod -b "$scratch/package" "$version"

# Filled beside its place and then renamed, so that the cache is whole or absent.
mkdir -p "$(dirname "$GUEST_KERNEL")"
partial=$(mktemp -d "$GUEST_KERNEL.XXXXXX")
cp "$scratch/package/boot/vmlinuz-$version" "$partial/vmlinuz"
mkdir "$partial/modules"
# Numbered in the order of loading. rxe asks for crc32 at run time, so modprobe does not list it.
modprobe -d "$scratch/package" -S "$version" -a --show-depends \
  dummy crc32_generic rdma_rxe rdma_ucm bonding |
  awk '$1 == "insmod" && !seen[$2]++ {print 100 + NR, $2}' |
  while read -r order module; do cp "$module" "$partial/modules/$order-${module##*/}"; done
is_cached || rm -rf "$GUEST_KERNEL"
mv -T "$partial" "$GUEST_KERNEL" 2>/dev/null || rm -r "$partial" # Another run came first.
