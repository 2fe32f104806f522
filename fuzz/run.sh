#!/bin/bash
# Fuzzes the parsers that are named, or all, with `cargo install cargo-fuzz`.
#   run.sh [TARGET…]
#
#   SECS  how long each runs  [600]
#
# What it finds is left in fuzz/artifacts. Once that is fixed, keep it in tests/fuzzed/TARGET.
set -euo pipefail
cd "$(dirname "$0")/.."

targets=("$@")
(($#)) || mapfile -t targets < <(ls tests/fuzzed)
# The versions that are released are the ones to try.
cp Cargo.lock fuzz/
for target in "${targets[@]}"; do
    mkdir -p "fuzz/corpus/$target"
    TARGET=$target cargo fuzz run --sanitizer none --debug-assertions parsers \
        "fuzz/corpus/$target" "tests/fuzzed/$target" -- \
        -max_total_time="${SECS:-600}" -timeout=10 -malloc_limit_mb=256 -artifact_prefix="fuzz/artifacts/$target-"
done
