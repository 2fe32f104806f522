//! Setuid and setgid bits go when they would on ext4, and the kernel knows it at once.

use crate::support::*;

/// The files are the owner's and the group's, both 1000.
const USERS: [(&str, &str); 7] = [
    ("root", ""),
    ("owner", "setpriv --reuid 1000 --regid 2000 --groups 3000"),
    ("member", "setpriv --reuid 2000 --regid 1000 --clear-groups"),
    ("supplementary", "setpriv --reuid 2000 --regid 2000 --groups 5,1000"),
    ("stranger", "setpriv --reuid 2000 --regid 2000 --clear-groups"),
    ("weak-root", "setpriv --clear-groups --bounding-set -fsetid"),
    (
        "capable",
        "setpriv --reuid 2000 --regid 2000 --clear-groups --inh-caps +fsetid --ambient-caps +fsetid",
    ),
];
const MODES: [&str; 5] = ["4777", "2777", "2666", "6666", "6777"];
const CHANGES: [(&str, &str); 12] = [
    ("append", "for f; do echo >>$f; done"),
    ("overwrite", "for f; do echo 1<>$f; done"),
    ("direct", "for f; do dd if=/dev/zero of=$f bs=4k count=1 oflag=direct conv=notrunc; done"),
    ("nothing", "for f; do : >>$f; done"),
    ("open-truncated", "for f; do : >$f; done"),
    ("truncate", "truncate -s 1 $@"),
    ("fallocate", "for f; do fallocate -l 8k $f; done"),
    ("punch", "for f; do fallocate -p -l 4k $f; done"),
    ("copy", "for f; do cat ../../source 1<>$f; done"),
    ("chown", "chown 1000 $@"),
    ("chgrp", "chgrp 3000 $@"),
    ("acl", "setfacl -m u:7:r $@"),
];

/// Each file's name and mode, just after its user has changed it, or tried to.
fn modes_after_changes(scratch: &Scratch, place: &str, users: &[(&str, &str)]) -> String {
    let named = |prefix: &str| MODES.map(|mode| format!("{prefix}-{mode}")).join(" ");
    let files = CHANGES.map(|(change, _)| named(change)).join(" ");
    let chmods = MODES.map(|mode| format!("chmod {mode} *-{mode}")).join("; ");
    let changes = CHANGES.map(|(change, script)| {
        // Asking for nothing but the mode lets the kernel answer from its cache.
        format!("set -- {}; {script} 2>/dev/null; stat -c \"$PWD/%n %a\" $@", named(change))
    });
    let by_user = users.iter().map(|(user, become_user)| {
        scratch.sh(&format!(
            "mkdir -m 755 {place}/{user}; cd {place}/{user}
            tee {files} <../../source >/dev/null; chown 1000:1000 *; {chmods}; stat * >/dev/null
            {become_user} bash -c 'exec 2>/dev/null; {}' | sed 's,.*/{place}/,,'",
            changes.join("\n")
        ))
    });
    by_user.collect()
}

fn matches_ext4(scratch: &Scratch, users: &[(&str, &str)]) {
    scratch.sh("echo text >source; chmod 644 source; mkdir ext4
        truncate -s 32M image; mkfs.ext4 -q image; mount -o loop image ext4");
    let [expected, found] = ["ext4", "mnt"].map(|place| modes_after_changes(scratch, place, users));
    for known in
        ["stranger/copy-2666 666", "supplementary/punch-6666 2666", "stranger/direct-4777 777"]
    {
        assert!(expected.lines().any(|line| line == known), "ext4 lacks {known:?}:\n{expected}");
    }
    assert_eq!(found.lines().count(), users.len() * MODES.len() * CHANGES.len());
    let differences: Vec<_> = expected.lines().zip(found.lines()).filter(|(a, b)| a != b).collect();
    assert!(differences.is_empty(), "ext4, then rackfs: {differences:#?}");
}

#[test]
#[ignore = "needs root, a loop device and setfacl"]
fn every_user_and_change_leaves_the_mode_that_ext4_does() {
    matches_ext4(&Pool::mounted("-o suid"), &USERS);
}

#[test]
#[ignore = "needs root, a loop device, setfacl and PostgreSQL"]
fn every_change_leaves_the_mode_that_ext4_does_on_postgres() {
    let cluster = Cluster::new();
    cluster.mount("-o suid");
    // Each change is a commit here, so two users have to do.
    matches_ext4(&cluster, &USERS[3..5]);
}

/// Nothing but the `exec` looks at the file after the change.
fn check_rewritten_programs(scratch: &Scratch, written_in: &str, run_in: &str) {
    for change in [
        "echo >>$0",
        "dd if=/usr/bin/id of=$0 bs=4k count=1 oflag=direct conv=notrunc status=none",
        "cat /usr/bin/id 1<>$0",
        "truncate -s +1 $0",
        "fallocate -l 1M $0",
    ] {
        let users = scratch.sh(&format!(
            "f=$(basename $(mktemp -p {written_in})); install -m 4777 /usr/bin/id {written_in}/$f
            {AS_NOBODY} sh -ec '{run_in}/$1 -un; {change}; {run_in}/$1 -un' {written_in}/$f $f"
        ));
        assert_eq!(users, "root\nnobody\n", "after `{change}`");
    }
}

#[test]
#[ignore = "needs root"]
fn a_program_that_another_user_rewrote_no_longer_runs_as_root() {
    check_rewritten_programs(&Pool::mounted("-o suid"), "mnt", "mnt");
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn a_program_rewritten_on_another_mount_no_longer_runs_as_root() {
    let cluster = Cluster::new();
    cluster.mount("-o suid");
    cluster.sh("mkdir other; rackfs mount pool other -o suid");
    cluster.adopt_daemons_of("pool");
    check_rewritten_programs(&cluster, "mnt", "other");
}
