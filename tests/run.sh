#!/bin/bash
# Runs every check: formatting, lints and all tests, the ignored ones too. It installs what is
# missing, and says so; apart from Debian packages, all that it leaves is in target/.
# Some tests mount disks, so they run as root, through sudo if need be.
# Arguments go to the test binaries: `tests/run.sh posix` runs the tests with that in their name.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(acl attr btrfs-progs build-essential curl fuse3 git iproute2 jq openssl postgresql nftables procps rsync shellcheck sqlite3 strace systemd xfsprogs)
crates=(pjdfstest@0.2.2 fsx@0.3.2)
tools=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}/tools")
PATH=$tools/bin:$PATH:/usr/sbin:/sbin

# The mount tests spend much of their time waiting for timers and disks.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$((2 * $(nproc)))}

as_root=()
((EUID == 0)) || as_root=(sudo --preserve-env env "PATH=$PATH")

step() { printf '\n== %s\n' "$*"; }

# The tests start database servers of their own, so the package is kept from starting one.
install_with_apt() {
    local setting=/etc/postgresql-common/createcluster.d/rackfs-tests.conf status=0
    "${as_root[@]}" apt-get update -qq
    echo 'create_main_cluster = false' | "${as_root[@]}" install -D --mode 644 /dev/stdin "$setting"
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "$@" || status=$?
    "${as_root[@]}" rm "$setting"
    return "$status"
}

install_what_is_missing() {
    local missing=() name
    for name in "${packages[@]}"; do
        dpkg-query --show --showformat='${Status}' "$name" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$name")
    done
    if ((${#missing[@]})); then
        step "Installing with apt: ${missing[*]}"
        install_with_apt "${missing[@]}"
    fi
    if ! { cargo fmt --version && cargo clippy --version; } &>/dev/null; then
        step "Installing with rustup: rustfmt clippy"
        rustup component add rustfmt clippy
    fi
    for name in "${crates[@]}"; do
        if ! grep -qsF "\"${name/@/ } " "$tools/.crates.toml"; then
            step "Installing with cargo, into $tools: $name"
            cargo install --quiet --debug --root "$tools" --target-dir "$tools/build" "$name"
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
    step "The mount tests again, with a server for each rack"
    # Without the slowest, and those to which the kind of rack makes no difference.
    skipped=(cluster:: fixtures:: refusals:: scripts:: space:: suites::fsx on_postgres gibibyte unpack_50)
    RACKFS_TEST_SERVED=1 run_tests --test mounts -- --include-ignored "${skipped[@]/#/--skip=}"
fi

step "All checks passed"
