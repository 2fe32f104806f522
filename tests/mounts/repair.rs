//! A deleted node comes back at the inter-rack bound.

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn a_read_refills_a_deleted_node_at_the_bound() {
    let pool = Pool::mounted("--heal read");
    put(pool.at("file"), 1, 20 * MIB);
    pool.wipe("rack1/node1");
    check(pool.at("file"), 1, 20 * MIB);
    assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
    pool.kill(Signal::SIGKILL);
    pool.mount("");
    pool.unmount();
    assert_eq!(pool.status()["state"], "healthy");
}
