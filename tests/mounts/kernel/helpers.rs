//! mount(8) and umount(8), through the installed helpers.

use crate::support::*;

const PRELUDE: &str = r#"
    trap 'echo "failed: $BASH_COMMAND" >&2' ERR
    # The helpers are for this namespace only.
    mount -n -t overlay -o "lowerdir=$PWD/sbin:$(realpath /sbin)" none /sbin
    pool=$PWD/pool mnt=$PWD/mnt
    trap 'umount -ilc $mnt 2>/dev/null || true' EXIT
    up() { mount -t rackfs "$@" $pool $mnt; }
    has() { findmnt -no OPTIONS $mnt | tr , '\n' | grep -qx "$1"; }
    not() { ! "$@"; }
    has_ended() { tail -n 1 pool/rackfs.log | grep -q 'everything is committed'; }
"#;

#[track_caller]
fn with_helpers(pool: &Pool, script: &str) -> String {
    pool.sh(r#"RACKFS=$(command -v rackfs) PREFIX=$PWD/usr SBINDIR=$PWD/sbin "$REPOSITORY/mount-scripts/install.sh""#);
    std::fs::write(pool.path("script"), [PRELUDE, script].concat()).unwrap();
    pool.sh("unshare --mount bash -euo pipefail script")
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn flags_and_options_mean_what_they_do_for_any_filesystem() {
    with_helpers(
        &Pool::init(""),
        "
        touch mnt/hidden
        up -o suid,dev; not has nosuid; not has nodev; test ! -e mnt/hidden
        echo text >mnt/file; ln -s file mnt/link; cat mnt/link; umount $mnt
        up -o nosuid,nosymfollow,dirsync; has nosuid; has dirsync; not has nodev
        not cat mnt/link; cat mnt/file; umount $mnt
        up -o users; has nosuid; has nodev; has noexec; umount $mnt
        up -o owner,strictatime,silent,iversion,comment=x,x-other; has nosuid; umount $mnt
        not up -o unheard_of; not up -s -o heal=unheard_of; not mountpoint mnt
        up -snv -o unheard_of,ro; has ro; umount $mnt",
    );
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn another_namespace_is_mounted_in_and_unmounted_from() {
    with_helpers(
        &Pool::init(""),
        r#"
        coproc unshare --mount sh -c 'echo; read -r line'; read -r <&${COPROC[0]}
        there() { grep -q " $mnt " /proc/$COPROC_PID/mountinfo; }
        up -N $COPROC_PID; there; not mountpoint mnt
        umount -N $COPROC_PID $mnt; not there; has_ended"#,
    );
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn umount_waits_for_the_last_commit_however_the_mount_was_made_or_is_named() {
    with_helpers(
        &Pool::init(""),
        r#"
        echo "$pool $mnt rackfs defaults 0 0" >fstab
        for start in "mount -T fstab $mnt" "rackfs mount pool mnt"; do
            for name in $mnt $mnt/ mnt "-c $mnt"; do
                $start; head -c 2M /dev/urandom >mnt/file
                umount $name; has_ended; test ! -s /run/mount/utab
            done
        done
        up; mkdir bind; mount --bind mnt bind; test -z "$(umount bind 2>&1)"
        rackfs unmount mnt; test ! -s /run/mount/utab"#,
    );
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_remount_changes_the_kernels_flags_and_refuses_what_it_cannot_do() {
    with_helpers(
        &Pool::init(""),
        "
        up; echo text >mnt/file
        mount -o remount,ro,noexec $mnt; has ro; has noexec; not touch mnt/file
        mount -o remount,rw,exec $mnt; not has noexec; touch mnt/file
        not mount -o remount,sync $mnt; not has sync
        umount $mnt; has_ended
        up -o ro; not mount -o remount,rw $mnt; has ro; cat mnt/file",
    );
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_pool_on_servers_is_a_network_mount_and_fstab_must_say_so() {
    let output = with_helpers(
        &Pool::served(Scratch::new(), ""),
        r#"
        export SYSTEMD_FSTAB=$PWD/fstab
        for options in defaults _netdev; do
            echo "$pool $mnt rackfs $options 0 0" >fstab
            echo "$options: $(mount -T fstab $mnt 2>&1)"
            grep -q _netdev /run/mount/utab; umount $mnt
        done"#,
    );
    assert!(output.contains("add _netdev") && output.ends_with("\n_netdev: \n"), "{output}");
}

#[test]
fn names_survive_a_crash_under_dirsync() {
    let pool = Pool::mounted("-o dirsync");
    for change in ["mkdir mnt/a", "mv mnt/a mnt/b", "ln -s b mnt/c", "rm mnt/c"] {
        let daemon = pool.daemon();
        let acknowledged = pool.sh(&format!("{change}; ls mnt; kill -KILL {daemon}"));
        wait_for_end(daemon);
        pool.mount("-o dirsync");
        assert_eq!(pool.sh("ls mnt"), acknowledged, "{change}");
    }
}
