//! The names, attributes and permissions that pjdfstest leaves out.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, OpenOptionsExt};

use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::sys::signal::Signal;
use nix::unistd::linkat;

use crate::support::*;

#[test]
fn names_are_any_bytes_and_inode_numbers_last() {
    let pool = Pool::mounted("");
    let odd: [&[u8]; 7] =
        [b"\xff\xfe", b"a\nb", b" ", b"...", "é".as_bytes(), "e\u{301}".as_bytes(), &[b'n'; 255]];
    let every_byte = (1..=255).filter(|byte| *byte != b'/').collect();
    let names: BTreeSet<_> =
        odd.map(<[u8]>::to_vec).into_iter().chain([every_byte]).map(OsString::from_vec).collect();
    let create = |name: &OsString| {
        (name.clone(), File::create_new(pool.at(name)).unwrap().metadata().unwrap().ino())
    };
    let created: BTreeSet<_> = names.iter().map(create).collect();
    assert_eq!(errno(File::create(pool.at("n".repeat(256)))), libc::ENAMETOOLONG);
    pool.remount("");
    let entries = fs::read_dir(pool.at("")).unwrap().map(Result::unwrap);
    let listed: BTreeSet<_> = entries.map(|entry| (entry.file_name(), entry.ino())).collect();
    assert_eq!(listed, created);
}

#[test]
fn a_listing_shows_each_lasting_name_once_while_others_come_and_go() {
    let pool = Pool::mounted("");
    let name = |kind: &str, number: usize| format!("{number}-{kind}-{}", "x".repeat(100));
    for number in 0..600 {
        File::create(pool.at(name("lasting", number))).unwrap();
        File::create(pool.at(name("going", number))).unwrap();
    }
    let mut listed = Vec::new();
    for (number, entry) in fs::read_dir(pool.at("")).unwrap().enumerate() {
        listed.push(entry.unwrap().file_name().into_string().unwrap());
        if number < 600 {
            fs::remove_file(pool.at(name("going", number))).unwrap();
            File::create(pool.at(name("coming", number))).unwrap();
        }
    }
    assert_eq!(listed.iter().collect::<BTreeSet<_>>().len(), listed.len());
    assert_eq!(listed.iter().filter(|name| name.contains("lasting")).count(), 600);
}

#[test]
fn renameat2_exchanges_and_refuses_to_replace() {
    let pool = Pool::mounted("");
    pool.sh("cd mnt; mkdir -p left/a/inner right; echo text >right/b");
    let rename =
        |to: &str, flags| renameat2(AT_FDCWD, &pool.at("left/a"), AT_FDCWD, &pool.at(to), flags);
    assert_eq!(errno(rename("right/b", RenameFlags::RENAME_NOREPLACE)), libc::EEXIST);
    assert_eq!(errno(rename("right/c", RenameFlags::RENAME_EXCHANGE)), libc::ENOENT);
    rename("right/b", RenameFlags::RENAME_EXCHANGE).unwrap();
    rename("left/c", RenameFlags::RENAME_NOREPLACE).unwrap();
    pool.remount("");
    let found = pool.sh("cd mnt; cat left/c; ls right/b; stat -c %h left right");
    assert_eq!(found, "text\ninner\n2\n3\n");
}

#[test]
fn a_nameless_file_can_be_linked_and_otherwise_goes_even_after_a_crash() {
    let pool = Pool::mounted("");
    let [kept, lost] = [1, 2].map(|seed| {
        let mut options = File::options();
        let file = options.write(true).custom_flags(libc::O_TMPFILE).open(pool.at("")).unwrap();
        file.write_all_at(&seeded(seed, MIB), 0).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file
    });
    assert_eq!(pool.sh("ls -A mnt"), "");
    let source = format!("/proc/self/fd/{}", kept.as_raw_fd());
    linkat(AT_FDCWD, &*source, AT_FDCWD, &pool.at("kept"), AtFlags::AT_SYMLINK_FOLLOW).unwrap();
    lost.sync_all().unwrap();
    pool.kill(Signal::SIGKILL);
    pool.mount("");
    check(pool.at("kept"), 1, MIB);
    eventually("the other is gone", || pool.status()["live_bytes"] == MIB);
}

#[test]
fn extended_attributes_keep_any_bytes() {
    let pool = Pool::mounted("");
    let (file, largest) = (File::create(pool.at("file")).unwrap(), seeded(1, 1 << 16));
    assert_eq!(errno(xattr(&file, c"user.a")), libc::ENODATA);
    assert_eq!(errno(set_xattr(&file, c"user.a", b"", libc::XATTR_REPLACE)), libc::ENODATA);
    set_xattr(&file, c"user.a", b"first", libc::XATTR_CREATE).unwrap();
    assert_eq!(errno(set_xattr(&file, c"user.a", b"", libc::XATTR_CREATE)), libc::EEXIST);
    set_xattr(&file, c"user.a", &largest, libc::XATTR_REPLACE).unwrap();
    set_xattr(&file, c"user.\xff", b"", 0).unwrap();
    assert_eq!(errno(set_xattr(&file, c"other.a", b"", 0)), libc::EOPNOTSUPP);
    drop(file);
    pool.remount("");
    let file = File::open(pool.at("file")).unwrap();
    assert!(xattr(&file, c"user.a").unwrap() == largest);
    assert_eq!(xattr(&file, c"user.\xff").unwrap(), b"");
}

#[test]
#[ignore = "needs root and acl"]
fn acls_grant_access_follow_chmod_and_are_inherited() {
    let pool = Pool::mounted("");
    let nobody_reads = |name| pool.run(&format!("{AS_NOBODY} cat mnt/{name}")).code == Some(0);
    pool.sh("cd mnt; umask 077; echo text >file; mkdir shared");
    assert!(!nobody_reads("file"));
    pool.sh("cd mnt; setfacl -m u:nobody:r file; setfacl -m u:nobody:rx,d:u:nobody:rx shared");
    pool.sh("cd mnt/shared; umask 077; mkdir inner; echo text >inner/file");
    pool.remount("");
    assert!(nobody_reads("file") && nobody_reads("shared/inner/file"));
    assert_eq!(pool.sh("stat -c %a mnt/file mnt/shared/inner{,/file}"), "640\n750\n640\n");
    pool.sh("chmod g-r mnt/file; setfacl -b mnt/shared/inner/file");
    assert!(!nobody_reads("file") && !nobody_reads("shared/inner/file"));
    pool.sh("getfacl -c mnt/file | grep -x mask::---");
}

#[test]
#[ignore = "needs root"]
fn another_users_change_clears_setuid() {
    let pool = Pool::mounted("-o suid");
    for change in ["echo more >>mnt/file", "truncate -s 1 mnt/file", "fallocate -l 9999 mnt/file"] {
        pool.sh(&format!("echo text >mnt/file; chmod 6777 mnt/file; {AS_NOBODY} sh -c '{change}'"));
        pool.remount("-o suid");
        assert_eq!(pool.sh("stat -c %a mnt/file"), "777\n", "after `{change}`");
    }
}

#[test]
#[ignore = "needs root"]
fn other_users_cannot_get_around_the_mounts_permissions() {
    let pool = Pool::mounted("");
    pool.sh("umask 077; echo secret >mnt/private; echo open >mnt/public; chmod 644 mnt/public");
    put(pool.at("large"), 1, MIB);
    pool.wipe("rack0/node0");
    pool.sh("rackfs heal pool; cp $(command -v rackfs) .");
    assert_eq!(pool.sh(&format!("{AS_NOBODY} cat mnt/public")), "open\n");
    assert_ne!(pool.run(&format!("{AS_NOBODY} cat mnt/private")).code, Some(0));

    let within_reach = "find pool ! -type d \\( -readable -o -writable \\) -printf '%f\\n' | sort";
    let found = pool.run(&format!("{AS_NOBODY} {within_reach}")).stdout;
    assert_eq!(found, "rackfs.toml\nrepairs.jsonl\n");
    for command in ["status pool", "scrub mnt", "unmount mnt"] {
        let outcome = pool.run(&format!("{AS_NOBODY} ./rackfs {command}"));
        assert!(outcome.stderr.contains("mounted by another user"), "{outcome:?}");
    }
    pool.remount("-o private");
    assert_ne!(pool.run(&format!("{AS_NOBODY} cat mnt/public")).code, Some(0));
}
