#!/usr/bin/env bash
# Installs what is missing, and runs the linters.
#
#   deploy/lint.sh [format] [shell] [python] [layers] [tidy]
#
# With no argument it runs them all, and reports every one that fails.
source "$(dirname "$0")/lib.sh"

# Files that git tracks or would track.
files() {
  git ls-files --cached --others --exclude-standard -- "$@" | while read -r file; do
    [[ ! -f $file ]] || echo "$file"
  done
}

lint() {
  case $1 in
    format) files '*.cc' '*.c' '*.h' | xargs clang-format --dry-run --Werror ;;
    shell)
      files | xargs awk 'FNR == 1 && (/^#!.*sh$/ || FILENAME ~ /\.sh$/) {print FILENAME}' |
        xargs shellcheck
      ;;
    python)
      files '*.py' '*.pyi' | xargs flake8 &&
        files '*.py' '*.pyi' ':!tests' | xargs mypy --strict --python-executable=/usr/bin/python3
      ;;
    layers) deploy/check-layers.sh ;;
    tidy)
      # Version 22 is the first to skip system headers, which makes it several times as fast.
      # Reading a target's files as one cuts the time to a third.
      local BUILD_DIR=$BUILD_DIR-lint
      CXX=clang++-22 configure -DLEASEKV_BUILD_TESTS=ON -DCMAKE_UNITY_BUILD=ON &&
        ninja -C "$BUILD_DIR" -t targets all | grep -o '^[^:]*\.pch' |
        xargs ninja -C "$BUILD_DIR" >/dev/null &&
        jq -r '[.[].file | select(contains("cmake_pch") | not)] | unique[]' \
          "$BUILD_DIR/compile_commands.json" |
        xargs -d '\n' -n 1 -P "$(nproc)" clang-tidy-22 -p "$BUILD_DIR" --config-file=.clang-tidy \
          --quiet 2>&1 |
        sed '/^[0-9]* warnings\? generated/d'
      ;;
    --help) usage 0 ;;
    *) usage 2 ;;
  esac
}

(($# > 0)) || set -- format shell python layers tidy
deploy/install-deps.sh build lint
failed=()
for linter; do
  say "Linting: $linter (at ${SECONDS}s)"
  lint "$linter" || failed+=("$linter")
done
((${#failed[@]} == 0)) || die "failed: ${failed[*]}"
say "Lint passed in ${SECONDS}s"
