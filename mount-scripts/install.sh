#!/bin/bash
# Installs rackfs with its man pages and shell completions, its helpers for mount(8), its systemd
# units and generator, alerts for Prometheus, and rackfs-drill.
#   install.sh [--uninstall]
#
#   RACKFS   the binary to install             [target/release/rackfs]
#   SBINDIR  where mount(8) looks for helpers  [/sbin]
#   PREFIX   where everything else goes        [/usr/local]
#   DESTDIR  a directory to stage it all in
set -euo pipefail

here=$(dirname "$(realpath "$0")")
binary=${RACKFS:-${here%/*}/target/release/rackfs}
prefix=${PREFIX:-/usr/local} sbindir=${SBINDIR:-/sbin}

fail() {
    echo "install.sh: $*" >&2
    exit 1
}

case $* in
'') uninstall=false ;;
--uninstall) uninstall=true ;;
*) fail "the only argument is --uninstall; the top of this script lists its variables" ;;
esac
# It is written, unquoted, into scripts and units.
[[ $prefix =~ ^/[[:alnum:]/._+-]*$ ]] || fail "PREFIX must be absolute, without spaces or the like"
$uninstall || [[ -x $binary ]] || fail "$binary is missing; run \`cargo build --release\`, or set RACKFS"

# place MODE SOURCE TARGET
place() {
    local target=${DESTDIR:-}$3
    if $uninstall; then
        rm -fv "$target"
    else
        install -D --mode "$1" "$2" "$target"
        [[ $2 == "$binary" ]] || sed -i "s,/usr/local/bin,$prefix/bin," "$target"
        echo "installed $target"
    fi
}

place 755 "$binary" "$prefix/bin/rackfs"
place 755 "$here/rackfs-drill" "$prefix/bin/rackfs-drill"
for helper in mount umount; do
    place 755 "$here/$helper.rackfs" "$sbindir/$helper.rackfs"
    place 755 "$here/$helper.rackfs" "$sbindir/$helper.fuse.rackfs"
done
for unit in "$here"/*.{service,timer}; do
    place 644 "$unit" "$prefix/lib/systemd/system/${unit##*/}"
done
place 755 "$here/rackfs-generator" "$prefix/lib/systemd/system-generators/rackfs-generator"
place 644 "$here/alerts.yml" "$prefix/share/rackfs/alerts.yml"
share=${DESTDIR:-}$prefix/share
if $uninstall; then
    rm -fv "$share"/{man/man1/rackfs{,-*}.1,bash-completion/completions/rackfs} \
        "$share"/{fish/vendor_completions.d/rackfs.fish,zsh/site-functions/_rackfs}
else
    "${DESTDIR:-}$prefix/bin/rackfs" manuals -- "$share"
    echo "installed man pages and completions in $share"
fi
