//! The example, and the operator's scripts.

use crate::support::*;

const INSTALL: &str = r#"RACKFS=$(command -v rackfs) "$REPOSITORY/mount-scripts/install.sh""#;
const DRILL: &str = r#""$REPOSITORY/mount-scripts/rackfs-drill""#;

#[test]
fn the_example_repairs_at_the_bound_and_leaves_nothing() {
    let scratch = Scratch::new();
    scratch.sh("mkdir tmp");
    let output =
        scratch.sh(r#"TMPDIR=$PWD/tmp "$REPOSITORY/examples/kill-a-disk.sh" "$REPOSITORY/src""#);
    let crossed = output.lines().find(|line| line.starts_with("crossed racks"));
    assert!(output.contains("are identical") && crossed.unwrap().ends_with(" 1.50"), "{output}");
    assert_eq!(scratch.sh("ls -A tmp"), "");
}

#[test]
fn the_install_script_stages_under_a_prefix_and_uninstalls() {
    let scratch = Scratch::new();
    let install = format!("DESTDIR='stage here' PREFIX=/opt/r {INSTALL}");
    scratch.sh(&install);
    scratch.sh("
        cd 'stage here'; opt/r/bin/rackfs --version
        test -s opt/r/share/man/man1/rackfs-mount.1
        grep -x bindir=/opt/r/bin sbin/mount.fuse.rackfs
        grep ^ExecStart=/opt/r/bin/rackfs opt/r/lib/systemd/system/rackfs@.service");
    scratch.sh(&format!("{install} --uninstall"));
    assert_eq!(scratch.sh("find . ! -type d"), "");
    assert!(scratch.refusal(&format!("DESTDIR=d PREFIX='/a b' {INSTALL}")).contains("PREFIX"));
}

#[test]
#[ignore = "needs dpkg-dev"]
fn the_debian_package_is_complete_and_runs_its_example() {
    let scratch = Scratch::new();
    let output = scratch.sh(r#"
        export DPKG_DEB_COMPRESSOR_TYPE=none
        package=$(RACKFS=$(command -v rackfs) "$REPOSITORY/mount-scripts/build-deb.sh" 'out put')
        dpkg-deb --field "$package" Depends | grep 'fuse3, libc6'
        dpkg-deb --extract "$package" root; cd root
        grep -x bindir=/usr/bin sbin/mount.rackfs
        grep ^ExecStart=/usr/bin/rackfs usr/lib/systemd/system/rackfs-serve@.service
        grep -F /usr/bin/rackfs usr/lib/systemd/system-generators/rackfs-generator
        zgrep -c parity usr/share/man/man1/rackfs-init.1.gz
        grep -c -- --helper-racks usr/share/{bash-completion/completions/,zsh/vendor-completions/_}rackfs
        RACKFS=$PWD/usr/bin/rackfs usr/share/doc/rackfs/examples/kill-a-disk.sh usr/share"#);
    assert!(output.contains("are identical"), "{output}");
}

#[test]
#[ignore = "needs systemd-analyze"]
fn the_units_are_valid_and_their_commands_work() {
    let pool = Pool::with_sample();
    pool.sh(&format!("PREFIX=$PWD/usr SBINDIR=$PWD/sbin {INSTALL}"));
    let complaints = pool.sh("
        cd usr/lib/systemd/system
        systemd-analyze verify --man=no ./rackfs@.service ./rackfs-check@.{service,timer} 2>&1 |
            { grep rackfs || true; }");
    assert_eq!(complaints, "");
    pool.sh(r#"
        start() { sed -n 's/%f/pool/; s/^ExecStart=//p' usr/lib/systemd/system/$1; }
        POOL=pool MOUNT_POINT=mnt OPTIONS=defaults sh -ec "$(start rackfs@.service)"
        sh -ec "$(start rackfs-check@.service)""#);
    pool.check_sample();
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn mount_from_fstab_with_defaults_noatime_nofail_and_netdev() {
    let pool = Pool::with_sample();
    pool.sh(&format!("PREFIX=$PWD/usr SBINDIR=$PWD/sbin {INSTALL}"));
    let script = r#"
        # The helpers are in /sbin for this namespace only.
        mount -t overlay -o "lowerdir=$PWD/sbin:$(realpath /sbin)" none /sbin
        trap 'umount -qil mnt || true' EXIT
        for type in rackfs fuse.rackfs; do
            echo "$PWD/pool $PWD/mnt $type defaults,noatime,nofail,_netdev,heal=read 0 0" >fstab
            mount -T fstab --fake "$PWD/mnt"; test ! -e mnt/sample
            mount -T fstab "$PWD/mnt"; test -s mnt/sample/4096
            mount -T fstab --all
            rackfs status mnt --json | grep '"heal": "read"'
            echo text >mnt/file
            umount mnt
            tail -n 1 pool/rackfs.log | grep 'everything is committed'
        done
        mv pool/rackfs.toml .
        mount -T fstab "$PWD/mnt" 2>&1 || echo "status $?""#;
    std::fs::write(pool.path("script"), script).unwrap();
    let output = pool.sh("unshare --mount bash -euo pipefail script");
    assert!(output.contains("is not a pool") && output.ends_with("status 32\n"), "{output}");
}

#[test]
#[ignore = "needs jq"]
fn a_drill_damages_and_restores_a_node_or_a_rack() {
    let pool = Pool::local(Scratch::new(), "").filled();
    pool.mount("--heal off");
    for target in ["rack1/node2", "rack1"] {
        let before = pool.fingerprint("rack1/node2");
        for (action, state) in [("kill", "foreign"), ("wipe", "wiped"), ("corrupt", "online")] {
            pool.sh(&format!("{DRILL} {action} mnt {target}"));
            assert_eq!(pool.state_of("rack1/node2"), state);
            assert_ne!(pool.fingerprint("rack1/node2"), before, "{action} {target}");
            pool.check_sample();
            assert!(pool.run(&format!("{DRILL} wipe pool rack0")).stderr.contains("under way"));
            pool.sh(&format!("{DRILL} restore pool"));
            assert_eq!(pool.fingerprint("rack1/node2"), before, "{action} {target}");
        }
    }
}

#[test]
#[ignore = "needs jq"]
fn a_drill_never_goes_beyond_what_the_pool_survives() {
    let pool = Pool::init("--parity 2").filled();
    let refusal = |arguments| pool.refusal(&format!("{DRILL} {arguments}"));
    assert!(refusal("wipe pool rack0").contains("would not survive"));
    assert!(refusal("wipe pool rack7").contains("has no rack7"));
    assert!(refusal("wipe mnt rack0").contains("is not a pool"));
    assert!(refusal("restore pool").contains("no drill"));
    pool.wipe("rack1/node1");
    assert!(refusal("kill pool rack0/node0").contains("not healthy"));
}
