#!/usr/bin/env bash
# Installs leasekv in each way that a user can, outside the checkout, and runs what was installed:
# on the host, and over RDMA in the guest. It changes nothing outside its scratch folder.
source "$(dirname "$0")/lib.sh"

unset CXX # Users have the default compiler.
checkout=$PWD
root=$scratch/system
python=/usr/bin/python3

quietly() { "$@" >"$scratch/log" 2>&1 || die "'$*' failed: $(tail -n 40 "$scratch/log")"; }

# expect_hello PROGRAM...
expect_hello() {
  [[ $("$@" "$server") == 'hello over shm' ]] || die "$* did not greet"
  pass "${*: -1}"
}

# build_consumer NAME CMAKE_LINES [CMAKE_OPTION...]: builds the C++ example as $scratch/NAME/NAME.
build_consumer() {
  local project=$scratch/$1
  mkdir "$project"
  cp "$checkout/examples/hello.cc" "$project"
  printf '%s\n' 'cmake_minimum_required(VERSION 3.22)' "project($1 CXX)" "$2" \
    "add_executable($1 hello.cc)" "target_link_libraries($1 leasekv::client)" \
    >"$project/CMakeLists.txt"
  quietly cmake -G Ninja -S "$project" -B "$project" "${@:3}"
  quietly cmake --build "$project"
}

# dpkg in a root of its own, which has no packages for the dependencies.
private_dpkg() {
  quietly fakeroot dpkg --root="$root" --log=/dev/null --force-script-chrootless --force-depends "$@"
}

install_packages() {
  quietly cpack --config "$BUILD_DIR/CPackConfig.cmake" -B "$scratch/packages"
  mkdir -p "$root"/{etc,var/lib/dpkg}
  touch "$root"/etc/{passwd,group}
  private_dpkg --install "$scratch"/packages/*.deb
  grep -q '^leasekv:.*nologin' "$root/etc/passwd" || die "the package made no user"
  dpkg-deb --field "$scratch"/packages/libleasekv0_*.deb Depends >"$scratch/depends"
  if ! grep -q libibverbs "$scratch/depends" || grep -qE 'gflags|glog' "$scratch/depends"; then
    die "the library depends on: $(<"$scratch/depends")"
  fi
  sed "s|=/usr/bin/|=$root/usr/bin/|" "$root/lib/systemd/system/leasekv.service" \
    >"$scratch/leasekv.service"
  cp "$root/lib/systemd/system/run-leasekv.mount" "$scratch"
  quietly systemd-analyze verify "$scratch"/{leasekv.service,run-leasekv.mount}
  [[ ! -s $scratch/log ]] || die "systemd finds fault with the unit: $(<"$scratch/log")"
  pass 'the packages install'
}

check_exports() {
  nm -DC --defined-only --without-symbol-versions "$root/usr/lib/libleasekv.so.0" |
    sed -E 's/^[^ ]* . //; s/[[(].*//' | sort -u | diff "$checkout/tests/scripts/exports.txt" - ||
    die "the exports differ from tests/scripts/exports.txt"
  pass 'the library exports its API alone'
}

check_removal() {
  echo '--threads=2' >>"$root/etc/leasekv/server.flags"
  private_dpkg --install "$scratch"/packages/leasekv_*.deb
  private_dpkg --remove leasekv libleasekv-dev libleasekv0
  [[ ! -e $root/usr/bin ]] || die "removal left: $(ls "$root/usr/bin")"
  grep -qx -- --threads=2 "$root/etc/leasekv/server.flags" || die "the settings were lost"
  pass 'an upgrade and a removal keep the settings'
}

# Of the files as they are now, committed or not.
make_repository() {
  git -C "$checkout" ls-files -z --cached --others --exclude-standard |
    tar -C "$checkout" -c --null -T - --ignore-failed-read 2>/dev/null |
    tar -x --one-top-level="$1"
  git -C "$1" init -q -b main
  git -C "$1" add .
  git -C "$1" -c user.name=test -c user.email=test@example.org commit -qm snapshot
}

cd "$scratch"
install_packages
check_exports
PATH=$root/usr/bin:$PATH
export LD_LIBRARY_PATH=$root/usr/lib
start_server --flagfile="$root/etc/leasekv/server.flags" --port=0

build_consumer from-package 'find_package(leasekv 0.1 REQUIRED)' -DCMAKE_PREFIX_PATH="$root/usr"
expect_hello from-package/from-package

quietly cmake --install "$BUILD_DIR" --prefix "$scratch/prefix"
read -ra flags < <(PKG_CONFIG_PATH=$scratch/prefix/lib/pkgconfig pkg-config --cflags --libs leasekv)
quietly cc -std=c99 -Wall -Wextra -Wpedantic -Werror "$checkout/examples/hello.c" "${flags[@]}" -o from-c
expect_hello env LD_LIBRARY_PATH="$scratch/prefix/lib" ./from-c

make_repository repository
build_consumer from-git "include(FetchContent)
FetchContent_Declare(leasekv GIT_REPOSITORY file://$scratch/repository GIT_TAG main)
FetchContent_MakeAvailable(leasekv)" -DCMAKE_UNITY_BUILD=ON # Faster. pip builds file by file.
expect_hello from-git/from-git

quietly "$python" -m venv --system-site-packages --without-pip venv
# Optimising would take twice as long, and show no more.
quietly env CMAKE_BUILD_TYPE=None venv/bin/python -m pip install --no-index "git+file://$scratch/repository"
cp "$checkout/examples/tensor_blocks.py" .
venv/bin/python tensor_blocks.py "$server" | grep -qx '6 of 8 blocks came over shm; all are right' ||
  die "the Python example failed"
venv/bin/python -c 'import leasekv.integrations.lmcache, leasekv.integrations.sglang' ||
  die "the package lacks its connectors"
pass 'pip installs from a git URL'
stop_server

cd "$checkout"
site=$(echo "$scratch"/venv/lib/python3*/site-packages)
cp tests/python/on_rdma.py "$site"
library=$("$python" -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
in_guest --add="$python" --add="$scratch/from-package/from-package" --add="$scratch/from-c" \
  --copy="$library" --copy="$site" --copy="$root/usr/lib/libleasekv.so.0" \
  env PYTHONHOME=/usr PYTHONPATH="$site" LD_LIBRARY_PATH="$LD_LIBRARY_PATH" \
  tests/scripts/installed-rdma.sh
tests/scripts/systemd.sh "$scratch"/packages/leasekv_*.deb
check_removal
