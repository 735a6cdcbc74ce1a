#!/usr/bin/env bash
# Runs the README's examples as they are written, in a network of their own since they use the
# default port. quickstart.sh runs its first commands.
source "$(dirname "$0")/lib.sh"

# block LANGUAGE NUMBER
block() { awk -v open="\`\`\`$1" -v wanted="$2" '/^```/ {inside = $0 == open && ++seen == wanted; next} inside' README.md; }

block cpp 1 >"$scratch/lines"
[[ -s $scratch/lines ]] || die "the README has no C++ example"
if sed 's/^ *//' examples/hello.cc | grep -vxFf - "$scratch/lines"; then
  die "those lines of the README are not in examples/hello.cc"
fi

{
  echo 'ip link set lo up'
  block sh 2
  echo 'echo; build/bin/leasekv-example'
} >"$scratch/example"
ln -s "$BUILD_DIR" "$scratch/build"
cd "$scratch"
unshare --map-root-user --net --pid --kill-child bash -e example >output 2>errors || die "$(<errors)"
[[ $(<output) == $'hello\nhello over shm' ]] || die "the examples printed: $(<output)"
pass "the README's examples"
