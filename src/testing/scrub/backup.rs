//! The copies of a database that its backup leaves on the nodes.

use fastrand::Rng;
use serde_json::json;

use super::{assert_clean, report};
use crate::fs::Fs;
use crate::meta::transfer::back_up;
use crate::rack::{Epoch, Promise};
use crate::store::Store;
use crate::testing::postgres::Postgres;
use crate::testing::rig::{Rig, add_file, default_shape};

fn journal(rig: &Rig, node: usize) -> Option<Vec<u8>> {
    rig.disks[node].lock().image().into_iter().find(|file| file.0.ends_with("/journal"))?.1
}

fn set_journal(rig: &Rig, node: usize, bytes: Option<Vec<u8>>) {
    let mut image = rig.disks[node].lock().image();
    let name = image.keys().find(|name| name.ends_with("/journal")).unwrap().clone();
    image.remove(&name);
    image.extend(bytes.map(|bytes| (name, Some(bytes))));
    rig.disks[node].lock().restore(image);
}

fn rotten(mut bytes: Vec<u8>) -> Option<Vec<u8>> {
    bytes[40] ^= 1;
    Some(bytes)
}

/// Returns the copy that the backup has left on every node.
fn new_backup(rig: &mut Rig, fs: &Fs, file: &str) -> Vec<u8> {
    add_file(fs, file, &mut Rng::with_seed(0), 1000);
    back_up(&Store::new(rig.open_pool().unwrap()), rig.config.metadata.clone().as_ref().unwrap())
        .unwrap();
    journal(rig, 0).unwrap()
}

fn on_database(server: &Postgres) -> (Rig, Fs) {
    let mut rig = Rig::new(0, default_shape(), 16 << 20);
    rig.config.metadata = Some(server.url.clone().try_into().unwrap());
    let fs = rig.create();
    (rig, fs)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn copies_of_a_backup_that_are_rotten_stale_or_gone_are_repaired() {
    let server = Postgres::start();
    let (mut rig, fs) = on_database(&server);
    assert_clean(&fs);
    let (old, new) = (new_backup(&mut rig, &fs, "old"), new_backup(&mut rig, &fs, "new"));
    assert_clean(&fs);
    set_journal(&rig, 0, rotten(new.clone()));
    set_journal(&rig, 1, Some(old));
    set_journal(&rig, 2, None);
    rig.disks[3].lock().wipe();
    let found = report(&fs);
    let bad = json!(["rack0/node0", "rack0/node1", "rack0/node2", "rack1/node0"]);
    assert!(found["bad_journal_copies"] == bad && found["state"] == "healthy", "{found}");
    assert!((0..12).all(|node| journal(&rig, node).as_ref() == Some(&new)));
    add_file(&fs, "not fenced", &mut Rng::with_seed(0), 1000);
    assert_clean(&fs);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_is_never_copied_over_what_may_be_newer() {
    let server = Postgres::start();
    let (mut rig, fs) = on_database(&server);
    let (old, new) = (new_backup(&mut rig, &fs, "old"), new_backup(&mut rig, &fs, "new"));
    let promise = Promise { epoch: Epoch(fs.pool.epoch().unwrap().0 - 1), claimant: 1 };
    let member = &fs.pool.roster().members[5];
    member.rack.promise(member.at, promise).wait().unwrap();
    set_journal(&rig, 5, rotten(new.clone()));
    let found = report(&fs);
    assert_eq!(found["bad_journal_copies"], json!(["rack1/node2"]));
    assert!(found["state"] == "degraded" && journal(&rig, 5) == rotten(new.clone()), "{found}");

    (0..11).for_each(|node| set_journal(&rig, node, rotten(new.clone())));
    set_journal(&rig, 11, Some(old));
    assert_eq!(report(&fs)["state"], "degraded");
    assert!((0..11).all(|node| journal(&rig, node) == rotten(new.clone())));
}
