//! What the generator tells systemd. `tests/guest/systemd.sh` shows what systemd makes of it.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::support::*;

const GENERATE: &str = "SYSTEMD_FSTAB=fstab rackfs generate out --settings etc";

fn mount_unit(scratch: &Scratch, path: &str) -> String {
    scratch.sh(&format!(r#"systemd-escape --path --suffix mount "$PWD/{path}""#)).trim().into()
}

fn is_after(scratch: &Scratch, unit: &str, other: &str) -> bool {
    let text = fs::read_to_string(scratch.path(format!("out/{unit}.d/rackfs-order.conf")));
    text.unwrap().lines().any(|line| line.strip_prefix("After=") == Some(other))
}

#[test]
#[ignore = "needs systemd-escape"]
fn pools_wait_for_what_they_stand_on_unless_that_would_be_a_cycle() {
    let pool = Pool::local(Scratch::new(), "");
    pool.sh(r#"
        mkdir etc shared; sed '1i metadata = "postgres://db/files"' pool/rackfs.toml >shared/rackfs.toml
        echo "NODES=$PWD/my-disk/node '$PWD/.odd ü/node'" >etc/a.serve.conf
        cat >fstab <<END
# $PWD/pool /comment rackfs defaults
/dev/iscsi $PWD/pool/rack1 ext4 _netdev
$PWD/pool /early rackfs
$PWD/pool /locked rackfs nofail,key_file=/media/stick/pool.key
$PWD/pool /my\040data/ fuse.rackfs nofail 0 0
$PWD/shared /shared rackfs _netdev 0 0
$PWD/shared /mistaken rackfs defaults 0 0
$PWD/unreadable /unknown rackfs _netdev 0 0
END"#);
    pool.sh(GENERATE);
    let [disk, remote_disk] =
        ["pool/rack3/node2", "pool/rack1"].map(|path| mount_unit(&pool, path));
    let (server, database) = ("rackfs-serve@a.service", "postgresql.service");
    let others = [&disk, &remote_disk, "network-online.target", database, server];
    for (unit, expected) in [
        ("early.mount", [true, false, false, false, false]),
        (r"my\x20data.mount", [true, true, false, false, false]),
        ("shared.mount", [false, false, true, true, false]),
        ("mistaken.mount", [false; 5]),
        ("unknown.mount", [false, false, false, false, true]),
    ] {
        assert_eq!(others.map(|other| is_after(&pool, unit, other)), expected, "{unit}");
    }
    for disk in ["my-disk", ".odd ü"] {
        assert!(is_after(&pool, server, &mount_unit(&pool, disk)), "{disk}");
    }
    assert!(is_after(&pool, "locked.mount", "media-stick.mount"));
    assert!(!pool.path("out/comment.mount.d").exists());
}

#[test]
fn a_service_gets_a_mount_unit_whatever_is_wrong_with_the_others() {
    let scratch = Scratch::new();
    scratch.sh(r#"
        mkdir etc; echo '/pool /both rackfs' >fstab
        printf '%s\n' '# POOL=/old' 'POOL=/100%' 'MOUNT_POINT = "/srv//my data/"' >etc/good.conf
        printf '%s\n' POOL=/pool MOUNT_POINT=/both >etc/both.conf
        echo POOL=/pool >etc/bad.conf"#);
    let outcome = scratch.run(GENERATE);
    assert!(
        outcome.code == Some(1) && outcome.stderr.contains("bad.conf\" does not set MOUNT_POINT")
    );
    let unit = fs::read_to_string(scratch.path(r"out/srv-my\x20data.mount")).unwrap();
    for line in ["Requires=rackfs@good.service", "What=/100%%", "Where=/srv/my data"] {
        assert!(unit.lines().any(|found| found == line), "no {line:?} in\n{unit}");
    }
    assert!(!scratch.path("out/both.mount").exists());
}

#[test]
fn a_server_tells_systemd_when_it_listens() {
    let scratch = Scratch::new();
    scratch.sh("rackfs keys keys; mkdir node");
    let systemd = UnixDatagram::bind(scratch.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    let mut command = scratch.command("rackfs");
    command.args("serve --listen 127.0.0.1:0 --keys keys node".split(' '));
    let mut server = command.env("NOTIFY_SOCKET", scratch.path("notify")).spawn().unwrap();
    scratch.adopt(server.id());
    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1");
    server.kill().and_then(|()| server.wait()).unwrap();
}
