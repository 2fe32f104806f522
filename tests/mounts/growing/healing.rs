//! Healing into spare room, with nobody there.

use super::*;

const FILES: usize = 24;

/// Takes away the fullest node, and waits until the pool is whole without it. Returns the node, and
/// those that have gained shards.
fn lose_a_disk(pool: &Pool) -> (String, Vec<String>) {
    put_segments(pool, FILES, MIB / 2);
    pool.configure("rebuild_after_seconds = 2");
    pool.mount("");
    let before = pool.status();
    let names: Vec<_> =
        nodes_of(&before).iter().map(|node| node["name"].as_str().unwrap().to_owned()).collect();
    let lost = names.iter().max_by_key(|node| held(&before, node)).unwrap().clone();
    pool.take_away(&lost);
    eventually("it is rebuilt", || held(&pool.status(), &lost) == 0);
    pool.wait_until_healthy();
    let after = pool.status();
    (lost, names.into_iter().filter(|node| held(&after, node) > held(&before, node)).collect())
}

fn survives_losing(pool: &Pool, nodes: &[String]) {
    pool.unmount();
    nodes.iter().for_each(|node| pool.wipe(node));
    pool.mount("--heal off");
    check_segments(pool, "mnt", FILES, MIB / 2);
}

#[test]
fn a_dead_disk_in_a_rack_of_five_is_rebuilt_on_its_mates_and_then_any_four_may_go() {
    let pool = Pool::init("--nodes-per-rack 5 --stripe 4x3");
    let (lost, takers) = lose_a_disk(&pool);
    assert!(takers.len() >= 3 && takers.iter().all(|node| node[..5] == lost[..5]), "{takers:?}");
    assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
    let status = pool.status();
    assert!(status["tolerates_nodes"] == 4 && status["moved_bytes"] == 0, "{status}");
    let keepers = nodes_of(&status).iter().filter(|node| node["keeps_journal"] == true);
    let others = keepers
        .map(|node| node["name"].as_str().unwrap().to_owned())
        .filter(|node| !takers.contains(node));
    survives_losing(&pool, &Vec::from_iter(takers.iter().cloned().chain(others).take(4)));
}

#[test]
fn a_dead_disk_of_six_is_rebuilt_on_the_others_and_its_shards_go_when_it_returns() {
    let pool = Pool::init("--racks 6 --nodes-per-rack 1 --stripe 5x1 --parity 2");
    let (lost, takers) = lose_a_disk(&pool);
    assert!(takers.len() >= 3, "{takers:?}");
    assert_at_the_bound(&pool);
    assert_eq!(pool.status()["tolerates_nodes"], 2);
    pool.bring_back(&lost);
    eventually("its shards are deleted", || pool.shards(&lost).is_empty());
    survives_losing(&pool, &takers[..2]);
}
