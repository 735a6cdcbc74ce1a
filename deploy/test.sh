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
  TSAN_OPTIONS=suppressions=$PWD/$suppressions \
    "${launcher[@]}" ctest --test-dir "$BUILD_DIR" --output-on-failure --no-tests=error -j4 \
    "${slow[@]}" | tee "$scratch/log"
  if grep -q 'tests did not run' "$scratch/log"; then die "a test was skipped"; fi
}

run_guest_tests() {
  local filter='*'
  [[ $1 == plain ]] || filter='*Race*:*Protocol*' # Sanitizers are slow on an emulated CPU.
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
  in_guest bash -ec "$(printf 'tests/scripts/%s.sh;' ycsb-rdma doctor setup-softroce)"
  tests/scripts/install.sh
}

(($# > 0)) || set -- plain asan tsan
for kind; do
  [[ $kind != --help ]] || usage 0
  [[ -v sanitizers[$kind] ]] || usage 2
done

deploy/install-deps.sh build guest test
base_dir=$BUILD_DIR
base_path=$PATH
for kind; do
  BUILD_DIR=$base_dir
  [[ $kind == plain ]] || BUILD_DIR+=-$kind
  PATH=$BUILD_DIR/bin:$base_path
  say "$kind: building in $BUILD_DIR (at ${SECONDS}s)"
  configure -DLEASEKV_WERROR=ON -DLEASEKV_BUILD_TESTS=ON -DLEASEKV_SANITIZE="${sanitizers[$kind]}"
  build all
  say "$kind: testing on the host (at ${SECONDS}s)"
  run_host_tests "$kind"
  say "$kind: testing on SoftRoCE (at ${SECONDS}s)"
  run_guest_tests "$kind"
  [[ $kind != plain ]] || run_script_tests
done
say "All tests passed in ${SECONDS}s: $*"
