# shellcheck shell=bash
# Shared by the measurements that are shell scripts.
source "$(dirname "${BASH_SOURCE[0]}")/../../deploy/lib.sh"

# calculate EXPRESSION: floating-point arithmetic.
calculate() { jq -n "$1"; }

# sample CASE SUBJECT VALUE: prints a line for Report.add_lines, since the guest has no Python.
sample() { printf '%s\t%s\t%s\n' "$@"; }
