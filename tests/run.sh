#!/bin/bash
# Runs every check: formatting, lints and all tests, the ignored ones too. It installs what is
# missing, and says so; apart from Debian packages, all that it leaves is in target/.
# Some tests mount disks, so they run as root, through sudo if need be.
# Arguments go to the test binaries: `tests/run.sh posix` runs the tests with that in their name.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(acl attr btrfs-progs build-essential chromium chromium-driver curl fuse3 git iproute2 jq
    openssl postgresql nftables procps rsync shellcheck sqlite3 strace systemd xfsprogs)
command -v npm >/dev/null || packages+=(npm)
crates=(pjdfstest@0.2.2 fsx@0.3.2)
linters=(eslint@9.30.1 globals@16.3.0 typescript@5.8.3 stylelint@16.21.1 stylelint-config-standard@38.0.0)
tools=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}/tools")
PATH=$tools/bin:$tools/web/node_modules/.bin:$PATH:/usr/sbin:/sbin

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
    if [[ $(cat "$tools/web/installed" 2>/dev/null) != "${linters[*]}" ]]; then
        step "Installing with npm, into $tools: ${linters[*]}"
        npm install --silent --ignore-scripts --prefix "$tools/web" "${linters[@]}"
        echo "${linters[*]}" >"$tools/web/installed"
    fi
    command -v promtool >/dev/null || unpack_promtool
}

# Its package is only unpacked, since installing it would start a server.
unpack_promtool() {
    local package=prometheus
    step "Unpacking promtool into $tools"
    "${as_root[@]}" apt-get update -qq
    [[ -z $(apt-cache search --names-only '^promtool$') ]] || package=promtool
    mkdir -p "$tools/bin"
    (cd "$tools" && apt-get download -qq $package)
    dpkg-deb --fsys-tarfile "$tools/$package"_*.deb | tar -xC "$tools/bin" --strip-components 3 ./usr/bin/promtool
    rm "$tools/$package"_*.deb
}

lint_the_page() {
    local page=src/daemon/pages
    cp tests/web/eslint.config.mjs "$tools/web"
    echo '{"extends": "stylelint-config-standard"}' >"$tools/web/stylelint.json"
    eslint --config "$tools/web/eslint.config.mjs" --max-warnings 0 $page/*.js tests/web/*.mjs
    tsc --noEmit --strict --allowJs --checkJs --target es2022 $page/*.js
    stylelint --config "$tools/web/stylelint.json" $page/*.css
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
rustfmt --check --edition 2024 fuzz/*.rs

step Clippy
cargo clippy --locked --all-targets -- -D warnings

step Shellcheck
grep -rlZE --exclude-dir={target,.git} --exclude='*.'{md,rs,png} '^#(!/(usr/)?bin/(env )?(ba)?sh| shellcheck shell=)' . |
    xargs -0 shellcheck --external-sources

step "The page's script and styles"
lint_the_page

step Tests
run_tests -- --include-ignored "$@"

if (($# == 0)); then
    step "The mount tests again, with a server for each rack"
    # Without the slowest, and those to which the kind of rack makes no difference.
    skipped=(cluster:: connecting:: dashboard:: exports:: fixtures:: growing::{room,servers}:: kernel::ordering::
        manual:: operating::{hosts,places}:: refusals:: scripts:: small_pools:: space:: suites::fsx upgrade::
        on_postgres gibibyte unpack_50 a_pool_of_the_first_release)
    RACKFS_TEST_SERVED=1 run_tests --test mounts -- --include-ignored "${skipped[@]/#/--skip=}"
fi

step "All checks passed"
