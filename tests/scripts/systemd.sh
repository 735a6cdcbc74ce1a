#!/usr/bin/env bash
# Takes the package through its life under a real systemd, in the guest, with clients on SoftRoCE.
#
#   tests/scripts/systemd.sh /PATH/TO/leasekv_VERSION.deb
source "$(dirname "$0")/lib.sh"

package=$1
if ! is_guest; then
  # The guest gets leasekv's own programs for their libraries. It has one CPU, since systemd makes
  # Linux patch its own code, which can hang a second one; see deploy/guest/init.
  VM_CORES=1 in_guest --add={/lib/systemd/systemd,systemctl,dpkg,dpkg-deb,dpkg-split,useradd,ldconfig} \
    --add={mount,umount,tar,find,diff,rm,start-stop-daemon} --copy="$package" \
    --copy=/bin/mount --copy=/bin/umount tests/scripts/systemd.sh "$package"
  exit
fi

# systemd has to be the first process. This script goes on beside it, in the new namespace.
if (($$ != 1)) && [[ ! -v container ]]; then
  rm /usr/local/bin/leasekv-{server,cli}
  mkdir -p /run /etc/systemd/system /var/lib/dpkg /var/log /var/tmp
  echo 'root:x:0:0::/:/bin/sh' >/etc/passwd
  echo 'root:x:0:' >/etc/group
  for target in default sysinit basic multi-user network-online; do
    printf '[Unit]\nDefaultDependencies=no\n' >"/etc/systemd/system/$target.target"
  done
  mkdir /etc/systemd/system/leasekv.service.d # There is no journal here.
  printf '[Service]\nStandardError=append:/var/log/leasekv\n' >/etc/systemd/system/leasekv.service.d/log.conf
  chmod 666 /dev/infiniband/* # As udev would.
  chmod 1777 /dev/shm /tmp /var/tmp
  chmod 755 /
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  mount -t tmpfs tmpfs /run
  mkfifo "$scratch/status"
  # shellcheck disable=SC2016 # For the inner shell.
  container=other unshare -pfm --mount-proc bash -c \
    '(tests/scripts/systemd.sh "$1"; echo $? >"$2") & exec systemd --log-target=null' - \
    "$package" "$scratch/status" &
  read -r status <"$scratch/status"
  ((status == 0)) || cat /var/log/leasekv
  { kill -KILL $! && wait $!; } 2>/dev/null || true
  exit "$status"
fi

PATH=$PATH:/usr/bin
server=$GUEST_ADDRESS:7411
cli() { leasekv-cli --server="$server" --timeout=60s "$@"; }
install() { dpkg --force-depends --install "$package" >"$scratch/log" 2>&1 || die "$(<"$scratch/log")"; }
pid() { systemctl show --value -p MainPID leasekv; }
is_up() { systemctl --quiet is-active "$1" 2>/dev/null; }

# expect_warm NAME
expect_warm() {
  await 1 is_up leasekv || die "$1: the service is not active"
  [[ $(cli --transport=rdma get key) == value ]] || die "$1: the record is gone"
  pass "$1"
}

await 1 is_up default.target || die 'systemd did not start'
install
await 1 is_up leasekv || die "the service did not start: $(systemctl status leasekv run-leasekv.mount)"
[[ $(stat -c '%U %a' /run/leasekv/leasekv.memory) == 'leasekv 600' ]] || die 'the memory is not private'
grep -q ' /run/leasekv tmpfs' /proc/mounts || die 'the memory has no file system of its own'
pass 'the package starts the service'

printf '%s\n' --memory=16MiB "--bind=$GUEST_ADDRESS" --insecure --rdma=on >>/etc/leasekv/server.flags
systemctl restart leasekv
bench rdma --records=1000 --operations=0 >/dev/null
cli set key value
leasekv-bench --server="$server" --transport=rdma --timeout=60s --verify --json --noload --records=1000 \
  --value_size=100 --workload=b --rate=200 --duration=20s >"$scratch/run" &
load=$!
systemctl restart leasekv
expect_warm 'systemctl restart keeps the records'
systemctl stop leasekv
systemctl start leasekv
expect_warm 'so do a stop and a start'

before=$(pid)
install
[[ $(pid) == "$before" && $(readlink "/proc/$before/exe") == *deleted* ]] || die 'the upgrade restarted it'
cli restart
[[ $(pid) == "$before" && $(readlink "/proc/$before/exe") != *deleted* ]] || die 'the old program still runs'
expect_warm 'so does an upgrade'
wait "$load" || die "a client failed: $(<"$scratch/run")"
expect 'a client on rdma meanwhile' "$scratch/run" '.hit_ratio == 1'

kill -KILL "$before"
await 1 grep -q 'starting cold: the last server did not stop cleanly' /var/log/leasekv ||
  die 'it did not come back from a crash'
await 1 is_up leasekv || die 'it is not active after a crash'
pass 'after a crash it starts cold'

dpkg --force-depends --purge leasekv >"$scratch/log" 2>&1 || die "$(<"$scratch/log")"
if is_up leasekv || grep -q /run/leasekv /proc/mounts; then die 'removal left the service or its memory'; fi
pass 'removal frees the memory'
