# shellcheck shell=bash
# The package is upgraded under a running mount of 0.1, and then the pool, as docs/operations.md says.
#   run.sh upgrade.sh rackfs_0.1.0_amd64.deb

log=/srv/pool/rackfs.log

prepare() { dpkg --install /payload/rackfs_0.1.0_amd64.deb >/dev/null; }

# has_every_file MOUNT_POINT: as the daemon gives them, and not the kernel's cache.
has_every_file() {
    sync && echo 3 >/proc/sys/vm/drop_caches && diff -r --no-dereference /root/files "$1/files"
}

add_file() { head -c 10M /dev/urandom | tee "/root/files/$1" >"/srv/data/files/$1"; }
is_upgraded() { grep -q 'upgraded the pool from format 1' $log; }
quietly() { "$@" >/dev/null; }

boot_1() {
    local daemon
    mkdir /srv/data
    rackfs init /srv/pool >/dev/null
    echo '/srv/pool /srv/data rackfs defaults,noatime,nofail 0 0' >>/etc/fstab
    systemctl daemon-reload
    systemctl start srv-data.mount
    cp -a /etc /root/files
    cp -a /root/files /srv/data/
    add_file before
    daemon=$(pgrep --exact rackfs)

    dpkg --install /payload/rackfs.deb >/dev/null
    systemctl daemon-reload
    check "the new release is installed" test "$(rackfs --version)" != 'rackfs 0.1.0'
    check "0.1's daemon runs on" test "$("/proc/$daemon/exe" --version)" = 'rackfs 0.1.0'
    add_file during
    check "it still writes and reads" has_every_file /srv/data
    check "the new status understands it" quietly rackfs status /srv/data

    systemctl stop srv-data.mount
    check "the new helper waits for its last commit" grep -q 'everything is committed' $log
    check "a first look finds the pool healthy" quietly rackfs status /srv/pool
    rackfs mount /srv/pool /mnt -o ro
    check "and finds every file" has_every_file /mnt
    rackfs unmount /mnt
    check "and upgrades nothing" fails is_upgraded

    systemctl start srv-data.mount
    check "the first writable mount does" eventually is_upgraded
    add_file after
}

boot_2() {
    # With nofail, the boot does not wait for it.
    check "the pool is mounted at boot" eventually is_mounted /srv/data
    check "every file is as it was" has_every_file /srv/data
    check "a scrub finds it healthy" quietly rackfs scrub /srv/data
    rackfs snapshot create /srv/data upgraded
    rm -r /srv/data/files
    check "a snapshot keeps every file" has_every_file /srv/data/.snapshots/upgraded
    check "the installed example passes" quietly /usr/share/doc/rackfs/examples/kill-a-disk.sh
}
