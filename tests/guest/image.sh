#!/bin/bash
# Makes a minimal system of this machine's Debian release, so that it can run what is built here.
#   image.sh DIRECTORY [PACKAGE…]
#
# It leaves root.img, vmlinuz and initrd.img in the directory, and does nothing if they are there
# already with the same packages. MIRROR replaces debootstrap's choice of mirror.
set -euo pipefail

directory=${1:?usage: image.sh DIRECTORY [PACKAGE…]}
shift
release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
packages=(linux-image-cloud-amd64 systemd-sysv udev dbus fuse3 procps "$@")
contents="$release ${packages[*]}"
[[ $(cat "$directory/contents" 2>/dev/null) != "$contents" ]] || exit 0

mkdir -p "$directory"
rm -f "$directory"/{contents,root.img}
root=$(mktemp -d "$directory/root.XXXXXX")
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
echo "Building the guest's image; $directory/log has the details" >&2
# Its mounts end with the namespace, however it ends.
unshare --mount --propagation private bash -euo pipefail -s "$release" "$root" "${packages[@]}" \
    >"$directory/log" 2>&1 <<'BUILD'
release=$1 root=$2
shift 2
debootstrap --variant=minbase "$release" "$root" ${MIRROR:+"$MIRROR"}
mount -t proc none "$root/proc"
# Nothing that is installed may start on this machine.
printf '#!/bin/sh\nexit 101\n' | install --mode 755 /dev/stdin "$root/usr/sbin/policy-rc.d"
DEBIAN_FRONTEND=noninteractive LC_ALL=C chroot "$root" \
    apt-get install --yes --no-install-recommends --option Dpkg::Options::=--force-unsafe-io "$@" </dev/null
chroot "$root" apt-get clean
rm "$root/usr/sbin/policy-rc.d"
BUILD
cp --dereference "$root"/{vmlinuz,initrd.img} "$directory"
mkfs.ext4 -q -d "$root" "$directory/root.img" 4G >/dev/null
echo "$contents" >"$directory/contents"
