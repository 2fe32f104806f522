#!/bin/bash
# Runs every check: formatting, lints and all tests, the ignored ones too. It installs what is
# missing, and says so. Some tests mount disks, so they run as root, through sudo if need be.
# Arguments go to the test binaries: `tests/run.sh posix` runs the tests with that in their name.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(acl attr build-essential curl fuse3 git iproute2 jq postgresql nftables procps rsync shellcheck sqlite3 strace systemd)
crates=(pjdfstest@0.2.2 fsx@0.3.2)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rackfs-tests
PATH=$cache/bin:$PATH:/usr/sbin:/sbin

as_root=()
((EUID == 0)) || as_root=(sudo --preserve-env env "PATH=$PATH")

step() { printf '\n== %s\n' "$*"; }

install_what_is_missing() {
    local missing=() name
    for name in "${packages[@]}"; do
        dpkg-query --show --showformat='${Status}' "$name" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$name")
    done
    if ((${#missing[@]})); then
        step "Installing with apt: ${missing[*]}"
        "${as_root[@]}" apt-get update -qq
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "${missing[@]}"
    fi
    if ! { cargo fmt --version && cargo clippy --version; } &>/dev/null; then
        step "Installing with rustup: rustfmt clippy"
        rustup component add rustfmt clippy
    fi
    for name in "${crates[@]}"; do
        if ! grep -qsF "\"${name/@/ } " "$cache/.crates.toml"; then
            step "Installing with cargo, into $cache: $name"
            cargo install --quiet --root "$cache" "$name"
        fi
    done
}

# Builds as the user, and runs only the test binaries as root.
run_tests() {
    local runner=()
    ((EUID == 0)) ||
        runner=(--config "target.'cfg(unix)'.runner = [$(printf "'%s'," "${as_root[@]}")]")
    cargo test --locked --no-fail-fast "${runner[@]}" "$@"
}

install_what_is_missing

step Formatting
cargo fmt --check

step Clippy
cargo clippy --locked --all-targets -- -D warnings

step Shellcheck
grep -rlZE --exclude-dir={target,.git} --exclude='*.'{md,rs} '^#(!/(usr/)?bin/(env )?(ba)?sh| shellcheck shell=)' . |
    xargs -0 shellcheck --external-sources

step Tests
run_tests -- --include-ignored "$@"

if (($# == 0)); then
    step "Repairs and losses again, with a server for each rack"
    RACKFS_TEST_SERVED=1 run_tests --test mounts -- \
        repair::heal_ repair::reading_ repair::a_run_ repair::optimal_update_repairs_two \
        losses::empty_ losses::lose_ losses::writes_ journal::garble_ journal::mount_with_
fi

step "All checks passed"
