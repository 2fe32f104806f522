# shellcheck shell=bash
# Encrypted pools are mounted at boot: one from fstab, with its key on a disk that appears late, and
# one under rackfs@.service, with its key as a credential. Run it with run.sh.

pools=(listed kept)

# make_pool NAME KEY_FILE
make_pool() {
    (umask 077 && head -c 32 /dev/urandom >"$2")
    mkdir -p "/srv/$1"
    rackfs init "/srv/pools/$1" --racks 4 --nodes-per-rack 1 --parity 1 --encrypt --key-file "$2" >/dev/null
    rackfs mount "/srv/pools/$1" "/srv/$1" --key-file "$2"
    echo "$1" >"/srv/$1/name"
    rackfs unmount "/srv/$1"
}

boot_1() {
    printf '%s\n' '[Unit]' DefaultDependencies=no '[Service]' Type=oneshot RemainAfterExit=yes \
        'ExecStart=/bin/sleep 20' >/etc/systemd/system/plug-in.service
    mkfs.ext4 -q /dev/vdc
    mount --mkdir /dev/vdc /media/stick
    make_pool listed /media/stick/pool.key
    printf '%s\n' '/dev/vdc /media/stick ext4 nofail,x-systemd.requires=plug-in.service 0 0' \
        '/srv/pools/listed /srv/listed rackfs nofail,key_file=/media/stick/pool.key 0 0' >>/etc/fstab

    mkdir -p /etc/rackfs /etc/systemd/system/rackfs@kept.service.d
    make_pool kept /etc/rackfs/pool.key
    printf '%s\n' POOL=/srv/pools/kept MOUNT_POINT=/srv/kept >/etc/rackfs/kept.conf
    printf '%s\n' '[Service]' LoadCredential=rackfs.key:/etc/rackfs/pool.key \
        >/etc/systemd/system/rackfs@kept.service.d/override.conf
    systemctl --quiet enable --no-reload rackfs@kept
}

boot_2() {
    local pool
    for pool in "${pools[@]}"; do
        check "$pool is mounted at boot" eventually is_mounted "/srv/$pool"
        check "and can be read" grep -qx "$pool" "/srv/$pool/name"
    done
}
