#!/bin/bash
# Builds a Debian package of everything that install.sh installs, with the manual and the examples,
# and prints its path.
#   build-deb.sh [DIRECTORY]
#
#   DIRECTORY              where the package goes             [target/debian]
#   RACKFS                 the binary to package              [a release build, made now]
#   DEBFULLNAME, DEBEMAIL  its maintainer
set -euo pipefail
umask 022

repository=$(dirname "$(realpath "$0")")/..
target=${CARGO_TARGET_DIR:-$repository/target}
command -v dpkg-shlibdeps >/dev/null || { echo "build-deb.sh: install dpkg-dev first" >&2; exit 1; }
output=$(realpath --canonicalize-missing -- "${1:-$target/debian}")
if [[ -z ${RACKFS:-} ]]; then
    cargo build --release --locked --manifest-path "$repository/Cargo.toml"
    RACKFS=$target/release/rackfs
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/rackfs
RACKFS=$RACKFS DESTDIR=$root PREFIX=/usr SBINDIR=/sbin "$repository/mount-scripts/install.sh" >/dev/null
strip "$root/usr/bin/rackfs"
gzip -9n "$root"/usr/share/man/man1/*
# Debian's zsh looks for packages' completions here.
mv "$root"/usr/share/zsh/{site-functions,vendor-completions}

manual=$root/usr/share/doc/rackfs
install -D --mode 644 --target-directory "$manual" "$repository/README.md"
install -D --mode 644 --target-directory "$manual/docs" "$repository"/docs/*.{md,png}
install -D --mode 755 --target-directory "$manual/examples" "$repository"/examples/*.sh
cat "$repository"/LICENSE-{MIT,APACHE} >"$manual/copyright"

version=$("$root/usr/bin/rackfs" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
mkdir "$root/DEBIAN"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O debian/rackfs/usr/bin/rackfs)
cat >"$root/DEBIAN/control" <<CONTROL
Package: rackfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The rackfs developers}${DEBEMAIL:+ <$DEBEMAIL>}
Section: admin
Priority: optional
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: fuse3, ${libraries#*=}
Suggests: jq
Description: FUSE filesystem that repairs disks with little traffic between racks
 It stripes files across racks of disks with rack-aware erasure codes, and
 repairs a lost disk with the least inter-rack traffic that an MDS code allows.
CONTROL

package=$output/rackfs_${version}_$architecture.deb
mkdir -p "$output"
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
