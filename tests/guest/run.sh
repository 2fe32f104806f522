#!/bin/bash
# Runs a scenario in a virtual machine with a real systemd, no network, and four blank disks,
# /dev/vdc to /dev/vdf. It needs root on x86-64 Debian, debootstrap, qemu-system-x86 and dpkg-dev.
#   run.sh SCENARIO [FILE…]
#
#   RACKFS   the binary to package and install     [a debug build, made now]
#   GUEST    where the image and the logs are kept [target/guest]
#
# A scenario is a file of bash that defines `boot_1`, `boot_2` and so on. Each runs once the guest
# has booted, and the guest reboots between them. It may also list Debian `packages` for the image,
# and define `prepare`, which runs before the first boot in place of installing /payload/rackfs.deb.
# Each FILE is in /payload too. inside.sh has the functions that scenarios share.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

here=$(dirname "$(realpath "$0")")
repository=$here/../..
target=${CARGO_TARGET_DIR:-$repository/target}
guest=${GUEST:-$target/guest}
scenario=${1:?usage: run.sh SCENARIO [FILE…]}
shift
longest_seconds=1800

fail() {
    echo "run.sh: $*" >&2
    exit 1
}

((EUID == 0)) || fail "run it as root"
for tool in debootstrap qemu-system-x86_64; do
    command -v $tool >/dev/null || fail "install debootstrap and qemu-system-x86 first"
done
if [[ -z ${RACKFS:-} ]]; then
    cargo build --locked --manifest-path "$repository/Cargo.toml"
    RACKFS=$target/debug/rackfs
fi

packages=()
# shellcheck source=/dev/null
source "$scenario"
"$here/image.sh" "$guest" "${packages[@]}"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/payload"
export DPKG_DEB_COMPRESSOR_TYPE=none
mv "$(RACKFS=$RACKFS "$repository/mount-scripts/build-deb.sh" "$work")" "$work/payload/rackfs.deb"
cp "$scenario" "$work/payload/scenario.sh"
cp -t "$work/payload" "$here/inside.sh" "$@"
mkfs.ext4 -q -d "$work/payload" "$work/payload.img" 1G >/dev/null
drives=(-drive "file=$guest/root.img,format=raw,if=virtio,snapshot=on")
truncate --size 1G "$work"/blank{1..4}.img
for image in "$work"/{payload,blank{1..4}}.img; do
    drives+=(-drive "file=$image,format=raw,if=virtio,cache=unsafe")
done

enter='mount -r /dev/vdb /mnt && exec bash /mnt/inside.sh as_init'
timeout --foreground $longest_seconds qemu-system-x86_64 -accel tcg -smp 1 -m 2G -nic none \
    -nodefaults -display none "${drives[@]}" -serial "file:$guest/console.log" -serial stdio \
    -kernel "$guest/vmlinuz" -initrd "$guest/initrd.img" \
    -append "root=/dev/vda rw console=ttyS0 mitigations=off quiet systemd.default_timeout_start_sec=600 systemd.default_device_timeout_sec=600 init=/bin/sh -- -c \"$enter\"" </dev/null |
    tee "$guest/scenario.log"
grep -q '^PASSED' "$guest/scenario.log" || fail "the scenario failed; see also $guest/console.log"
