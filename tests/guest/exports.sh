# shellcheck shell=bash
# The recipes of docs/operations.md for NFS and Samba, with clients on the same machine.
#   run.sh exports.sh docs/operations.md

# shellcheck disable=SC2034 # run.sh reads it.
packages=(nfs-kernel-server samba samba-vfs-modules smbclient iproute2)

# Without a network, nmbd would hold up the boot.
prepare() {
    systemctl --quiet --root / mask nmbd.service
    dpkg --install /payload/rackfs.deb >/dev/null
}

# recipe HEADING NUMBER: that block of commands under it, for the clients that there are here.
recipe() {
    awk -v heading="### $1" -v wanted="$2" '
        /^```/ { is_inside = !is_inside; count += is_inside && is_under; next }
        !is_inside && /^#/ { is_under = $0 == heading }
        is_under && is_inside && count == wanted' /payload/operations.md |
        sed 's,192\.0\.2\.0/24,127.0.0.1,'
}

follow() {
    local commands
    commands=$(recipe "$@")
    bash -e <<<"${commands:?the manual has no block $2 under $1}"
}

# Through descriptors that were opened before, and so by the handles of that time.
is_served() {
    dd iflag=nocache count=0 status=none <&3
    cmp /dev/fd/3 /root/large && [[ $(cat /dev/fd/4/file) == deep ]] &&
        echo "$1" >>/dev/fd/4/log && [[ $(tail -n 1 /srv/data/a/b/c/log) == "$1" ]]
}

forget_everything() {
    sync
    # The server keeps files open for a few seconds.
    exportfs -f
    echo 3 >/proc/sys/vm/drop_caches
}

over_nfs() {
    mount --mkdir -t nfs -o "noac,$1" 127.0.0.1:/srv/data /mnt/client
    mkdir -p /mnt/client/a/b/c
    echo deep >/mnt/client/a/b/c/file
    cp /root/large /mnt/client/large
    exec 3</mnt/client/large 4</mnt/client/a/b/c
    check "$1: a client reads and writes" is_served first
    forget_everything
    check "$1: and after the caches are dropped" is_served second
    follow NFS 2 3<&- 4<&-
    check "$1: and after a remount" is_served third
    rm -r /srv/data/a
    forget_everything
    check "$1: what is gone is stale" grep -q 'Stale file handle' <(stat -L /dev/fd/4 2>&1)
    exec 3<&- 4<&-
    umount /mnt/client
}

share() { smbclient //127.0.0.1/data --user owner%test --command "$1"; }

over_samba() {
    local version
    useradd owner
    printf 'test\ntest\n' | smbpasswd -sa owner >/dev/null
    install -d -o owner /srv/data/home
    follow Samba 1
    echo good >/root/letter
    check "Samba takes a file" eventually share 'put /root/letter home/letter'
    rackfs snapshot create /srv/data
    echo spoilt >/srv/data/home/letter
    version=$(share 'allinfo home/letter' | grep -m 1 '^@GMT')
    check "it offers the snapshot as a previous version" test "$version" = "$(ls /srv/data/.snapshots)"
    share "get $version/home/letter /root/restored; put /root/restored home/letter"
    check "smbclient restores the file from that" grep -qx good /srv/data/home/letter
}

boot_1() {
    mkdir -p /srv/data
    rackfs init /srv/pool --racks 4 --nodes-per-rack 1 --parity 1 >/dev/null
    echo '/srv/pool /srv/data rackfs dirsync 0 0' >>/etc/fstab
    systemctl daemon-reload
    mount /srv/data
    head -c 4M /dev/urandom >/root/large
    chmod 777 /srv/data
    printf '%s\n' '[nfsd]' grace-time=10 lease-time=10 >>/etc/nfs.conf
    follow NFS 1
    over_nfs vers=4.2
    over_nfs vers=3,nolock
    over_samba
}
