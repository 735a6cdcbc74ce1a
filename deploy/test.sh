#!/usr/bin/env bash
# Installs what is missing, builds, and runs every test, on the host and on SoftRoCE in a guest.
#
#   deploy/test.sh [plain] [asan] [tsan]
#
# With no argument it tests all three builds: build/, build-asan/ (with UBSan) and build-tsan/.
# BUILD_DIR replaces "build".
source "$(dirname "$0")/lib.sh"

declare -A sanitizers=([plain]='' [asan]='address,undefined' [tsan]=thread)
suppressions=tests/scripts/tsan.supp

# More at a time than cores, since many of them wait for a new server.
run_host_tests() {
  local launcher=() slow=()
  # It takes a minute under a sanitizer, where the smaller tests of a full cache cover its code.
  [[ $1 == plain ]] || slow=(--exclude-regex MemoryFlowsBetweenSizes)
  # GCC 12's sanitizers cannot start under the wider address randomisation of newer kernels.
  if [[ $1 != plain ]] && setarch -R true 2>/dev/null; then launcher=(setarch -R); fi
  # A suppression cannot match a stack that TSan has forgotten, so it keeps its longest history.
  TSAN_OPTIONS=history_size=7:suppressions=$PWD/$suppressions \
    "${launcher[@]}" ctest --test-dir "$BUILD_DIR" --output-on-failure --no-tests=error -j4 \
    "${slow[@]}" | tee "$scratch/log"
  if grep -q 'tests did not run' "$scratch/log"; then die "a test was skipped"; fi
}

run_guest_tests() {
  local filter='*'
  # Sanitizers are slow on an emulated CPU.
  [[ $1 != asan ]] || filter='*Race.Readers*:*Protocol*:*SharedClient.ACall*'
  [[ $1 != tsan ]] || filter='*SharedClient*'
  VM_MEMORY=3G VM_SECONDS=600 in_guest --add="$BUILD_DIR/tests/bin/rdma_test" \
    env LEASEKV_RDMA_ADDRESS="$GUEST_ADDRESS" TSAN_OPTIONS="suppressions=$suppressions" \
    rdma_test --gtest_filter="$filter" |
    tee "$scratch/log"
  grep -q '^\[  PASSED  \] [1-9]' "$scratch/log" || die "no test ran in the guest"
  if grep -qE '^\[  SKIPPED \]|DISABLED TEST' "$scratch/log"; then die "a test was skipped"; fi
}

run_script_tests() {
  tests/scripts/ycsb-host.sh
  tests/scripts/quickstart.sh
  tests/scripts/readme.sh
  tests/scripts/soak.sh 0
  # In one guest, to save its boots. The last three change its devices.
  VM_SECONDS=600 in_guest --add={etcd,"$BUILD_DIR/tests/bin/cluster_witness"} bash -ec \
    "$(printf 'tests/scripts/%s;' cluster-rdma.sh 'soak.sh --rdma 0' {ycsb-rdma,rdma-devices,doctor,setup-softroce}.sh)"
  tests/scripts/install.sh
}

(($# > 0)) || set -- plain asan tsan
for kind; do
  [[ $kind != --help ]] || usage 0
  [[ -v sanitizers[$kind] ]] || usage 2
done

build_dir_of() { if [[ $1 == plain ]]; then echo "$BUILD_DIR"; else echo "$BUILD_DIR-$1"; fi; }

build_kind() {
  local BUILD_DIR=$2
  # Clang instruments code in little over half of GCC's time, and finds other faults in it.
  [[ $1 != asan ]] || local -x CXX=clang++-22
  [[ $1 != tsan ]] || local -x CXX=g++
  configure -DLEASEKV_WERROR=ON -DLEASEKV_BUILD_TESTS=ON -DLEASEKV_SANITIZE="${sanitizers[$1]}"
  build all
}

test_kind() {
  local BUILD_DIR=$2 PATH=$2/bin:$PATH
  say "$1: testing on the host (at ${SECONDS}s)"
  run_host_tests "$1"
  say "$1: testing on SoftRoCE (at ${SECONDS}s)"
  run_guest_tests "$1"
  [[ $1 != plain ]] || run_script_tests
}

deploy/install-deps.sh build guest test
# The tests would fetch these themselves, but within their time limits.
tests/clients/install.sh >/dev/null
for programs in valkey python; do tests/clients/conda.sh "$programs" >/dev/null; done
export ASAN_OPTIONS=allow_addr2line=1
while (($# > 0)); do
  say "$1: building in $(build_dir_of "$1") (at ${SECONDS}s)"
  wait # A build that failed in the background fails again here, in sight.
  build_kind "$1" "$(build_dir_of "$1")"
  # Tests often wait, so the next build takes the time that they leave.
  (($# == 1)) || in_background build_kind "$2" "$(build_dir_of "$2")" >/dev/null 2>&1
  test_kind "$1" "$(build_dir_of "$1")"
  shift
done
say "All tests passed in ${SECONDS}s"
