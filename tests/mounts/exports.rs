//! What NFS servers and container engines ask of a filesystem.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;

use nix::sys::signal::Signal;

use crate::support::*;

/// The kernel's `struct file_handle`, with room for any.
#[repr(C)]
struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

fn new_file(returned: libc::c_long) -> io::Result<File> {
    // SAFETY: the call has just made this descriptor, and nothing else owns it.
    let file = (returned >= 0).then(|| unsafe { File::from_raw_fd(returned as i32) });
    file.ok_or_else(io::Error::last_os_error)
}

impl Handle {
    fn of(path: &Path) -> Self {
        let (mut handle, mut mount, path) =
            (Self { length: 128, kind: 0, bytes: [0; 128] }, 0, c_path(path));
        // SAFETY: the path ends in a zero, and the handle has as much room as it says.
        let returned = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(returned, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let (mount, flags) = (File::open(pool.at(""))?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the kernel has filled in the handle, and only reads it.
        new_file(unsafe {
            libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const *self, flags)
        })
    }

    fn read(&self, pool: &Pool) -> io::Result<String> {
        let mut text = String::new();
        self.open(pool)?.read_to_string(&mut text).map(|_| text)
    }
}

fn handles_outlive_the_cache_and_the_mount(pool: &Pool) {
    pool.sh("mkdir -p mnt/a/b/c; echo kept >mnt/a/b/c/file; echo gone >mnt/gone; mkdir mnt/removed
        rackfs snapshot create pool s");
    let [file, directory, gone, removed, then] =
        ["a/b/c/file", "a/b/c", "gone", "removed", ".snapshots/s/gone"]
            .map(|name| Handle::of(&pool.at(name)));
    pool.sh("rm -r mnt/gone mnt/removed; mv mnt/a/b mnt/moved");
    // Remounting the superblock drops this filesystem's unused names, and no other's.
    let drop_caches = || drop(pool.sh("mount -i -o remount mnt"));
    for forget in [&drop_caches as &dyn Fn(), &|| pool.remount("")] {
        forget();
        assert_eq!([&file, &then].map(|one| one.read(pool).unwrap()), ["kept\n", "gone\n"]);
        let opened = directory.open(pool).unwrap();
        let path = fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap();
        assert_eq!(path, pool.at("moved/c"));
        assert_eq!([&gone, &removed].map(|one| errno(one.open(pool))), [libc::ESTALE; 2]);
    }
    pool.sh("rackfs snapshot delete pool s");
    assert_eq!(errno(then.read(pool)), libc::ESTALE);
}

#[test]
#[ignore = "needs root"]
fn file_handles_outlive_the_cache_and_the_mount() {
    handles_outlive_the_cache_and_the_mount(&Pool::mounted(""));
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn the_same_on_postgres() {
    let cluster = Cluster::new();
    cluster.mount("");
    handles_outlive_the_cache_and_the_mount(&cluster);
}

#[test]
#[ignore = "needs root"]
fn a_handle_is_stale_once_a_restore_has_given_its_number_to_another_file() {
    let pool = Pool::local(Scratch::new(), "");
    pool.sh("rackfs mount pool mnt; touch mnt/old; rackfs unmount mnt; cp -a pool backup");
    let write = |word: &str| {
        pool.sh(&format!(
            "echo {word} | tee mnt/f >mnt/old; rackfs snapshot create pool {word} >&2
            stat -c %i mnt/f mnt/.snapshots/{word}/old"
        ))
    };
    pool.mount("");
    let numbers = write("first");
    let handles = ["f", ".snapshots/first/old"].map(|name| Handle::of(&pool.at(name)));
    pool.kill(Signal::SIGKILL);
    pool.sh("rm -r pool; mv backup pool");
    pool.mount("");
    assert_eq!(write("second"), numbers);
    pool.remount("");
    assert_eq!(handles.map(|handle| errno(handle.open(&pool))), [libc::ESTALE; 2]);
}

#[test]
#[ignore = "needs root"]
fn an_overlay_survives_renames_and_deletions_of_lower_files() {
    let pool = Pool::mounted("");
    let overlay = "mount -t overlay none -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work,redirect_dir=on merged";
    pool.sh(&format!(
        "mkdir -p merged mnt/{{upper,work,lower/{{kept,removed}}}}
        for name in a b c kept/d removed/e; do echo $name >mnt/lower/$name; done; {overlay}
        (cd merged; mv a renamed; rm -r b removed; echo more >>c; mv kept moved; mkdir removed); umount merged"
    ));
    assert_eq!(pool.sh("stat -c '%F %t:%T' mnt/upper/a"), "character special file 0:0\n");
    pool.remount("");
    let seen =
        pool.sh(&format!("{overlay}; (cd merged; grep -r . | sort; ls removed); umount merged"));
    assert_eq!(seen, "c:c\nc:more\nmoved/d:kept/d\nrenamed:a\n");
    pool.sh("rackfs scrub pool");
}

#[test]
#[ignore = "needs root and Linux 6.12"]
fn an_idmapped_mount_shifts_owners() {
    let pool = Pool::mounted("");
    let mut holder = pool.command("unshare").args(["--user", "sleep", "600"]).spawn().unwrap();
    pool.adopt(holder.id());
    let process = format!("/proc/{}", holder.id());
    eventually("it has its namespace", || {
        fs::write(format!("{process}/uid_map"), "0 5000 100").is_ok()
    });
    fs::write(format!("{process}/gid_map"), "0 5000 100").unwrap();
    let users = File::open(format!("{process}/ns/user")).unwrap();
    holder.kill().and_then(|()| holder.wait()).unwrap();

    pool.sh("mkdir shifted; install -d -o 7 -g 7 mnt/home");
    let [from, to] = ["mnt", "shifted"].map(|name| c_path(&pool.path(name)));
    let change = [libc::MOUNT_ATTR_IDMAP, 0, 0, users.as_raw_fd() as u64];
    // SAFETY: every path ends in a zero, and `change` is a `struct mount_attr` of 32 bytes.
    let returned = unsafe {
        let flags = libc::OPEN_TREE_CLONE | libc::OPEN_TREE_CLOEXEC;
        let file =
            new_file(libc::syscall(libc::SYS_open_tree, libc::AT_FDCWD, from.as_ptr(), flags))
                .unwrap();
        let (tree, itself) = (file.as_raw_fd(), c"".as_ptr());
        libc::syscall(
            libc::SYS_mount_setattr,
            tree,
            itself,
            libc::AT_EMPTY_PATH,
            &raw const change,
            32,
        ) | libc::syscall(
            libc::SYS_move_mount,
            tree,
            itself,
            libc::AT_FDCWD,
            to.as_ptr(),
            libc::MOVE_MOUNT_F_EMPTY_PATH,
        )
    };
    assert_eq!(returned, 0, "{}", io::Error::last_os_error());
    let owners = pool.sh("setpriv --reuid 5007 --regid 5007 --clear-groups touch shifted/home/f
        stat -c %u:%g shifted/home/f mnt/home/f; umount shifted");
    assert_eq!(owners, "5007:5007\n7:7\n");
}

#[test]
fn a_birth_time_never_changes() {
    let pool = Pool::mounted("");
    fs::write(pool.at("f"), "a").unwrap();
    let born = fs::metadata(pool.at("f")).unwrap().created().unwrap();
    assert!(born.elapsed().unwrap().as_secs() < 600);
    pool.sh("echo b >>mnt/f; touch -d 2001-02-03 mnt/f; mv mnt/f mnt/g");
    pool.remount("");
    assert_eq!(fs::metadata(pool.at("g")).unwrap().created().unwrap(), born);
}
