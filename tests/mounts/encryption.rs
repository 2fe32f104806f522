//! Encrypted pools: what they hide, what they notice, and what works without the key.

use std::fs::{self, File};

use crc_fast::crc32_iscsi as crc32c;
use nix::sys::signal::Signal;

use crate::independent_reader::Reader;
use crate::support::*;

const MARKERS: [&str; 7] =
    ["in-a-stripe", "in-a-tail", "a-directory", "a-file", "a-target", "an-attribute", "a-value"];

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Leaves each marker where its name says, also in a snapshot, and crashes so that the tail stays.
fn markers_in_sight(pool: &Pool, flags: &str, dump: &str) -> Vec<&'static str> {
    pool.mount(flags);
    pool.sh("mkdir mnt/a-directory; ln -s a-target mnt/link; touch mnt/a-file; sync mnt");
    set_xattr(&File::open(pool.at("a-file")).unwrap(), c"user.an-attribute", b"a-value", 0)
        .unwrap();
    fs::write(pool.at("large"), "in-a-stripe".repeat(20_000)).unwrap();
    pool.sh(
        "rackfs snapshot create pool s; rm mnt/a-file; echo in-a-tail >mnt/small; sync mnt/small",
    );
    pool.kill(Signal::SIGKILL);
    pool.sh(&format!("{dump} >pool/dump"));
    let is_in_sight = |marker: &&str| {
        let hex = hex(marker.as_bytes());
        pool.run(&format!("grep -rq -e {marker} -e {hex} pool")).code == Some(0)
    };
    let seen = MARKERS.into_iter().filter(is_in_sight).collect();
    assert_eq!(pool.run("grep -r 'correct horse' pool").code, Some(1));
    pool.mount(flags);
    assert_eq!(pool.sh("cat mnt/small; readlink mnt/link"), "in-a-tail\na-target\n");
    let then = File::open(pool.at(".snapshots/s/a-file")).unwrap();
    assert_eq!(xattr(&then, c"user.an-attribute").unwrap(), b"a-value");
    assert_eq!(pool.sh("rackfs snapshot diff pool s"), "-\t/a-file\n+\t/small\n");
    seen
}

#[test]
fn no_marker_is_on_any_node() {
    assert_eq!(markers_in_sight(&Pool::init(""), "", "true"), MARKERS);
    assert_eq!(markers_in_sight(&Pool::encrypted(""), KEY, "true"), [""; 0]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nor_in_a_dump_on_postgres() {
    let database = Postgres::start();
    let (flags, dump) =
        (format!("--metadata {}", database.url), format!("pg_dump {}", database.url));
    assert_eq!(markers_in_sight(&Pool::encrypted(&flags), KEY, &dump), [""; 0]);
    assert_eq!(markers_in_sight(&Pool::init(&flags), "", &dump), MARKERS);
}

/// Writes one stripe, has `alter` change each of its shard files, and reads it.
fn read_altered(pool: &Pool, flags: &str, alter: impl Fn(&mut [u8])) -> Result<bool, i32> {
    pool.mount(flags);
    put(pool.at("f"), 1, 100_000);
    pool.unmount();
    for path in nodes().iter().flat_map(|node| pool.shards(node)) {
        let mut bytes = fs::read(&path).unwrap();
        alter(&mut bytes);
        fs::write(&path, bytes).unwrap();
    }
    pool.mount(flags);
    let read = read_afresh(pool.at("f")).map_err(|error| error.raw_os_error().unwrap());
    read.map(|bytes| bytes == seeded(1, 100_000))
}

#[test]
fn bytes_that_are_altered_under_their_checksums_give_an_error() {
    // Adding the polynomial of a CRC changes no checksum, and so no digest.
    let forge = |shard: &mut [u8]| {
        shard[100..]
            .iter_mut()
            .zip([0xf1, 0x76, 0xec, 0x05, 0x01])
            .for_each(|(byte, bits)| *byte ^= bits);
    };
    assert_eq!(read_altered(&Pool::init(""), "", forge), Ok(false));
    let pool = Pool::encrypted("");
    assert_eq!(read_altered(&pool, KEY, forge), Err(libc::EIO));
    eventually("the log says why", || pool.log().contains("is not as it was written"));
}

#[test]
fn one_node_that_corrects_its_checksum_is_repaired() {
    // Sixteen rows hold an eighth of the bytes and of their four frames' nonces and tags.
    const WIDTH: usize = (100_000_usize + 4 * 28).div_ceil(16 * 8);
    let is_first = std::cell::Cell::new(true);
    let forge = |shard: &mut [u8]| {
        if is_first.replace(false) {
            let before = crc32c(&shard[..WIDTH]);
            shard[100] ^= 1;
            let change = (before ^ crc32c(&shard[..WIDTH])).to_le_bytes();
            shard[16 * WIDTH..].iter_mut().zip(change).for_each(|(byte, bits)| *byte ^= bits);
        }
    };
    assert_eq!(read_altered(&Pool::encrypted(""), KEY, forge), Ok(true));
}

#[test]
fn a_locked_pool_is_kept_up_and_rebuilt_at_the_bound() {
    let (pool, text) = (Pool::encrypted("--compress"), compressible(1, 30 * MIB));
    pool.mount(KEY);
    fs::write(pool.at("secret"), &text).unwrap();
    pool.sh("ln -s secret mnt/link");
    pool.unmount();
    pool.sh("mv key elsewhere");
    pool.wipe("rack1/node2");
    pool.sh("rackfs heal pool; rackfs scrub pool; rackfs status pool | grep -q 'encrypted *yes'");
    assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
    pool.sh("rackfs snapshot create pool s; rackfs snapshot list pool");
    for command in ["snapshot diff pool s", "reshape pool --code optimal-update"] {
        let outcome = pool.run(&format!("rackfs {command}"));
        assert!(outcome.stderr.contains("needs the pool's key"), "{outcome:?}");
    }
    pool.mount("--key-file elsewhere");
    assert!(read_afresh(pool.at("secret")).unwrap() == text);
    pool.unmount();

    nodes()[..5]
        .iter()
        .flat_map(|node| pool.shards(node))
        .for_each(|one| fs::remove_file(one).unwrap());
    let damaged = pool.json("rackfs scrub pool --json")["damaged_files"].take();
    assert_eq!(damaged, serde_json::json!(["/<inode 2>", "/.snapshots/s/<inode 2>"]));
}

#[test]
fn its_disks_are_changed_and_its_config_recovered_without_the_key() {
    let (pool, text) = (Pool::encrypted_and_local("--compress"), compressible(1, 3 * MIB));
    pool.mount(KEY);
    fs::write(pool.at("f"), &text).unwrap();
    pool.sh("rackfs snapshot create pool s; cp mnt/f mnt/clone; echo new >mnt/f
        rackfs reshape pool --code optimal-update; echo tail >mnt/t; sync mnt/t");
    pool.kill(Signal::SIGKILL);
    let directory = pool.path("pool");
    let reader = Reader::open(&directory, Some(b"correct horse"));
    assert!(reader.read(None, "clone") == text && reader.read(Some("s"), "f") == text);
    assert_eq!([reader.read(None, "f"), reader.read(None, "t")].concat(), b"new\ntail\n");

    pool.sh("rm pool/rackfs.toml; rackfs recover pool; rm -r pool/rack2/node0
        rackfs replace pool rack2/node0 other; rackfs add pool --to rack0 spare; rackfs remove pool rack0/node0");
    pool.mount(KEY);
    assert!(read_afresh(pool.at("clone")).unwrap() == text);
    assert_eq!(pool.sh("cat mnt/t"), "tail\n");
}

#[test]
fn a_node_is_removed_without_the_key_in_the_middle_of_a_reshape() {
    let pool = Pool::encrypted_and_local("");
    pool.configure("upkeep_mib_per_second = 1");
    pool.mount(&format!("{KEY} --heal read"));
    put(pool.at("f"), 1, 40 * MIB);
    pool.sh("rackfs reshape pool --code optimal-update &>/dev/null &
        until rackfs status pool | grep ^reshaping; do sleep 0.1; done; kill $!");
    pool.kill(Signal::SIGKILL);
    pool.sh("sed -i 1d pool/rackfs.toml; rackfs add pool --to rack0 spare; rackfs remove pool rack0/node0");
    assert!(number(&pool.status()["unreshaped_bytes"]) > 0);
    pool.mount(KEY);
    eventually("the reshape ends", || pool.status()["unreshaped_bytes"] == 0);
    check(pool.at("f"), 1, 40 * MIB);
}

#[test]
fn a_wrong_key_or_config_is_refused_and_changes_nothing() {
    let pool = Pool::encrypted("");
    pool.sh("echo wrong >wrong; touch empty; rackfs init plain");
    for (command, why) in [
        ("mount pool mnt --key-file wrong", "does not open the pool"),
        ("mount pool mnt -o key_file=empty", "it is empty"),
        ("mount pool mnt --key-file absent", "No such file"),
        ("mount pool mnt --key-file /dev/zero", "over 16 KiB"),
        ("mount pool mnt", "give --key-file"),
        ("mount pool absent", "give an empty directory"),
        ("passphrase pool add --new-key-file absent", "makes one"),
        ("mount plain mnt --key-file key", "is not encrypted"),
        ("passphrase plain list", "is not encrypted"),
        ("passphrase pool add --key-file wrong --new-key-file wrong", "does not open the pool"),
        ("passphrase pool remove 1 --key-file key", "the last way"),
        ("passphrase pool remove 2 --key-file key", "no number 2"),
        ("init new --encrypt", "give --key-file"),
        ("init new --encrypt --key-file absent", "makes one"),
    ] {
        let line = pool.refusal(&format!("rackfs {command}"));
        assert!(line.contains(why), "{command}: {line}");
    }
    pool.sh(
        "sed -i /^encrypted/d pool/rackfs.toml; sed -i '1i encrypted = true' plain/rackfs.toml",
    );
    assert!(pool.refusal("rackfs mount pool mnt").contains("put `encrypted = true` back"));
    assert!(pool.refusal("rackfs mount plain mnt --key-file key").contains("has no keys"));
}

#[test]
fn ways_in_are_added_changed_and_removed() {
    let pool = Pool::encrypted("");
    let (directory, journals) =
        (pool.path("pool"), "cat pool/rack*/node*/*/journal | od -An -v -tx1 | tr -d ' \n'");
    let first = hex(&Reader::wrapped_keys(&directory)[0]);
    assert!(pool.sh(journals).contains(&first));
    pool.sh("head -c 32 /dev/urandom >second; printf 'third\\r\\n' >third
        rackfs passphrase pool add --key-file key --new-key-file second
        printf 'correct horse' | rackfs mount pool mnt; echo kept >mnt/f
        rackfs passphrase mnt change --key-file key --new-key-file third");
    pool.adopt(pool.daemon());
    assert!(!pool.sh(journals).contains(&first));
    assert!(
        pool.run("rackfs passphrase pool remove 2 --key-file second").stderr.contains("itself")
    );
    pool.sh("echo third | rackfs passphrase pool remove 2");
    assert_eq!(pool.sh("rackfs passphrase pool list | awk '{ print $1 }'"), "number\n1\n");
    pool.kill(Signal::SIGKILL);
    for gone in ["key", "second"] {
        let outcome = pool.run(&format!("rackfs mount pool mnt --key-file {gone}"));
        assert!(outcome.stderr.contains("does not open"), "{outcome:?}");
    }
    pool.sh("mkdir credentials; mv third credentials/rackfs.key
        CREDENTIALS_DIRECTORY=$PWD/credentials rackfs mount pool mnt");
    pool.adopt(pool.daemon());
    assert_eq!(pool.sh("cat mnt/f"), "kept\n");
}

#[test]
fn a_pool_never_comes_to_depend_on_a_key_file_inside_it() {
    let pool = Pool::encrypted("");
    pool.mount(KEY);
    pool.sh("echo second >second; cp second mnt; ln -s mnt/second link
        rackfs passphrase pool add --key-file key --new-key-file second");
    for command in [
        "pool add --key-file key --new-key-file mnt/second",
        "mnt change --key-file key --new-key-file link",
        "pool remove 1 --key-file mnt/second",
    ] {
        let outcome = pool.run(&format!("rackfs passphrase {command}"));
        assert!(outcome.stderr.contains("lies inside the pool"), "{command}: {outcome:?}");
    }
    assert_eq!(pool.sh("rackfs passphrase pool list | awk '{ print $1 }'"), "number\n1\n2\n");
}

#[test]
#[ignore = "needs root"]
fn a_passphrase_is_typed_unseen_and_is_gone_from_the_daemon() {
    let scratch = Scratch::new();
    // Each line is typed once its prompt has appeared, and the terminal has stopped echoing.
    let typing = |command: &str, lines: &str| {
        scratch.run(&format!(
            "rm -f screen; count=0; for line in {lines}; do count=$((count + 1))
                until [ \"$(grep -cs ': ' screen)\" = $count ]; do sleep 0.05; done
                until stty -a -F $(<terminal) | grep -e ' -echo ' >/dev/null; do sleep 0.05; done; echo $line
            done | script -qec 'tty >terminal; {command}' /dev/null >screen"
        ))
    };
    assert_eq!(typing("rackfs init pool --encrypt", "one other").code, Some(1));
    assert!(scratch.sh("test ! -e pool; cat screen").contains("the two differ"));
    let phrase = "a-long-passphrase-which-outlives-the-allocators-own-marks";
    assert_eq!(typing("rackfs init pool --encrypt", &format!("{phrase} {phrase}")).code, Some(0));
    assert!(!scratch.sh("cat screen").contains(phrase));

    scratch.sh(&format!("echo {phrase} >key; mkdir mnt; rackfs mount pool mnt -o key_file=key"));
    let pool = Pool::existing(scratch);
    pool.adopt(pool.daemon());
    let memory = format!(
        r#"grep ' rw-p ' /proc/{0}/maps | while IFS='- ' read -r from to _; do
            dd if=/proc/{0}/mem bs=4K skip=$((0x$from / 4096)) count=$(((0x$to - 0x$from) / 4096)) status=none || true
        done >memory"#,
        pool.daemon()
    );
    pool.sh(&memory);
    let count = |text: &str| pool.run(&format!("grep -caF -e {text} memory")).stdout;
    assert_ne!(count("key_file=key"), "0\n");
    assert_eq!(count(&phrase[24..]), "0\n");
}
