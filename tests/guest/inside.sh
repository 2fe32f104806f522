#!/bin/bash
# The guest's side of run.sh. It is the first process, which becomes systemd, and then the service
# that runs one boot's part of the scenario.
set -uo pipefail
export PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 SYSTEMD_PAGER='' SYSTEMD_COLORS=0
state=/var/lib/scenario

# check WHAT COMMAND…: a failure is noted, and the scenario goes on.
check() {
    if "${@:2}"; then
        echo "ok      $1"
    else
        echo "FAILED  $1"
        touch $state/failed
    fi
}

# eventually COMMAND…
eventually() {
    local deadline=$((SECONDS + 180))
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 2
    done
}

fails() { ! "$@"; }

is_mounted() { findmnt --types fuse.rackfs --mountpoint "$1" >/dev/null; }

prepare() { dpkg --install /payload/rackfs.deb >/dev/null; }

# Runs one of the scenario's functions, which stops at a command that fails outside `check`.
stage() {
    (
        set -e
        "$1"
    )
    local status=$?
    check "$1 ran to its end" test $status = 0
}

as_init() {
    if [[ ! -d $state ]]; then
        mkdir $state
        cat >/etc/systemd/system/scenario.service <<UNIT
[Unit]
After=multi-user.target
[Service]
ExecStart=/bin/bash /payload/inside.sh as_service
[Install]
WantedBy=multi-user.target
UNIT
        : >/etc/fstab
        systemctl --quiet --root / enable scenario.service
        stage prepare &>/dev/ttyS1
    fi
    exec /sbin/init
}

as_service() {
    exec &>/dev/ttyS1
    echo >>$state/boots
    boot=$(wc -l <$state/boots)
    echo "== boot $boot"
    stage "boot_$boot"
    if [[ -e $state/failed ]]; then
        journalctl --boot --output short-monotonic | grep -v ' kernel: ' >/dev/console
    elif declare -F "boot_$((boot + 1))" >/dev/null; then
        exec systemctl reboot
    else
        echo PASSED
    fi
    exec systemctl poweroff --force
}

if [[ $1 == as_init ]]; then
    [[ -d /payload ]] || cp -r /mnt /payload
    # This script is still being read from it.
    umount --lazy /mnt
fi
# shellcheck source=/dev/null
source /payload/scenario.sh
"$1"
