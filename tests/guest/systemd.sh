# shellcheck shell=bash
# Pools in fstab and under rackfs@.service, with their disks, servers and database on the same
# machine, come and go in the right order. Run it with run.sh.

# shellcheck disable=SC2034 # run.sh reads it.
packages=(postgresql)
# Each is mounted on /srv/NAME, has its directory in /srv/pools, and has a service that writes to it.
pools=(plain kept served database)
small=(--racks 4 --nodes-per-rack 1 --parity 1)

# On four disks that nothing but the generator puts before it. One of them appears late.
make_plain() {
    local disk racks=() late=,x-systemd.requires=spin-up.service
    printf '%s\n' '[Unit]' DefaultDependencies=no '[Service]' Type=oneshot RemainAfterExit=yes \
        'ExecStart=/bin/sleep 20' >/etc/systemd/system/spin-up.service
    for disk in vd{c..f}; do
        mkfs.ext4 -q "/dev/$disk"
        mount --mkdir "/dev/$disk" "/srv/disks/$disk"
        echo "/dev/$disk /srv/disks/$disk ext4 nofail$late 0 0" >>/etc/fstab
        racks+=(--rack "/srv/disks/$disk") late=''
    done
    rackfs init /srv/pools/plain --parity 1 "${racks[@]}"
    echo '/srv/pools/plain /srv/plain rackfs defaults 0 0' >>/etc/fstab
}

make_kept() {
    rackfs init /srv/pools/kept "${small[@]}"
    printf '%s\n' POOL=/srv/pools/kept MOUNT_POINT=/srv/kept >/etc/rackfs/kept.conf
    systemctl --quiet enable --no-reload rackfs@kept
}

make_served() {
    local rack racks=()
    rackfs keys /etc/rackfs/keys
    for rack in 0 1 2 3; do
        mkdir -p /srv/nodes/$rack
        printf '%s\n' NODES=/srv/nodes/$rack LISTEN=127.0.0.1:742$rack KEYS=/etc/rackfs/keys \
            >/etc/rackfs/rack$rack.serve.conf
        racks+=(--rack "127.0.0.1:742$rack")
    done
    systemctl --quiet enable --now rackfs-serve@rack{0..3}
    rackfs init /srv/pools/served --parity 1 --keys /etc/rackfs/keys "${racks[@]}"
    echo '/srv/pools/served /srv/served rackfs _netdev 0 0' >>/etc/fstab
}

make_database() {
    (cd / && runuser -u postgres -- psql -qc "CREATE ROLE rackfs LOGIN PASSWORD 'test'" -c 'CREATE DATABASE files OWNER rackfs')
    (umask 077 && echo '*:*:*:rackfs:test' >/root/.pgpass)
    rackfs init /srv/pools/database "${small[@]}" --metadata postgres://rackfs@127.0.0.1/files
    echo '/srv/pools/database /srv/database rackfs _netdev 0 0' >>/etc/fstab
}

# It never syncs, so its last line is kept only if the pool is unmounted properly after it.
make_writer() {
    cat >/etc/systemd/system/writer@.service <<'UNIT'
[Unit]
RequiresMountsFor=/srv/%i
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/sh -c 'echo started >>/srv/%i/diary'
ExecStop=/bin/sh -c 'sleep 2; echo stopped >>/srv/%i/diary'
[Install]
WantedBy=multi-user.target
UNIT
}

diary_is() { [[ $(xargs <"/srv/$1/diary") == "$2" ]]; }
is_healthy() { rackfs status "/srv/pools/$1" >/dev/null; }
has_ended_cleanly() { tail -n 1 "/srv/pools/$1/rackfs.log" | grep -q 'everything is committed'; }
is_after_network() { systemctl show --property After "$1" | grep -q network-online.target; }

has_no_cycle() {
    local journal
    journal=$(journalctl --boot "$1" --quiet) && [[ $journal && $journal != *'ordering cycle'* ]]
}

boot_1() {
    local pool
    mkdir -p /etc/rackfs /srv/pools
    make_writer
    for pool in "${pools[@]}"; do
        mkdir "/srv/$pool"
        "make_$pool" >/dev/null
    done
    rackfs init /srv/pools/lazy "${small[@]}" >/dev/null
    echo '/srv/pools/lazy /srv/lazy rackfs x-systemd.automount 0 0' >>/etc/fstab
    systemctl --quiet enable --no-reload "${pools[@]/#/writer@}"
    systemctl daemon-reload
    for pool in "${pools[@]}"; do
        check "starting its user mounts $pool" systemctl start "writer@$pool"
    done
}

# after_boot DIARY
after_boot() {
    local pool
    check "the shutdown had no ordering cycle" has_no_cycle -1
    check "the boot had none" has_no_cycle 0
    check "no unit has failed" test -z "$(systemctl --failed --no-legend | tee /dev/stderr)"
    for pool in "${pools[@]}"; do
        check "$pool is mounted" is_mounted "/srv/$pool"
        check "$pool outlasted its user, and was there before it" diary_is "$pool" "$1"
        check "$pool is healthy" is_healthy "$pool"
        check "$pool never missed a node" fails grep -E 'ERROR| is (dead|not-mounted)' "/srv/pools/$pool/rackfs.log"
    done
}

boot_2() {
    after_boot 'started stopped started'
    check "an automount waits to be used" fails is_mounted /srv/lazy
    echo started >/srv/lazy/diary
    check "and is mounted then" is_mounted /srv/lazy
}

boot_3() {
    after_boot 'started stopped started stopped started'
    check "the automount kept its file" diary_is lazy started

    umount /srv/served
    check "umount waits for the last commit" has_ended_cleanly served
    mkdir /srv/by_hand
    rackfs mount /srv/pools/served /srv/by_hand
    check "a pool on servers is a network mount, however it was mounted" eventually is_after_network srv-by_hand.mount
    systemctl stop srv-by_hand.mount
    check "stopping its unit waits too" has_ended_cleanly served

    systemctl stop rackfs@kept
    check "stopping the service stops its user first" fails systemctl --quiet is-active writer@kept
    check "and commits" has_ended_cleanly kept
    systemctl start writer@kept
    sync /srv/kept
    local before
    before=$(xargs </srv/kept/diary)
    systemctl kill --signal KILL rackfs@kept
    check "a daemon that dies comes back, and so does its user" eventually diary_is kept "$before started"

    mkdir /srv/broken
    printf '%s\n' POOL=/srv/pools/broken MOUNT_POINT=/srv/broken >/etc/rackfs/broken.conf
    mkdir /etc/systemd/system/rackfs@broken.service.d
    printf '%s\n' '[Service]' RestartSec=100ms >/etc/systemd/system/rackfs@broken.service.d/hurry.conf
    systemctl daemon-reload
    check "the user of a pool that cannot be mounted does not start" fails systemctl start writer@broken
    check "the service ends as failed" eventually systemctl --quiet is-failed rackfs@broken
    check "nothing was written in the pool's place" test -z "$(ls -A /srv/broken)"
}
