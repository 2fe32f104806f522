//! A pool as a program sees it.

use rackfs::Health;

use crate::support::*;

#[test]
fn a_program_watches_and_heals_a_pool_mounted_or_not() {
    let pool = Pool::with_sample();
    for path in ["pool", "mnt"] {
        if path == "mnt" {
            pool.mount("--heal off");
        }
        let opened = rackfs::Pool::open(pool.path(path)).unwrap();
        assert_eq!(opened.shape().rack_sizes(), [3; 4]);
        pool.wipe("rack1/node2");
        let (before, status) = (opened.repair_totals().unwrap(), opened.status().unwrap());
        assert_eq!((status.state, status.tolerates_nodes), (Health::Degraded, 3));
        assert_eq!(opened.heal().unwrap().state, Health::Healthy);
        let after = opened.repair_totals().unwrap();
        assert_eq!(after.repaired_bytes - before.repaired_bytes, status.missing_bytes);
        assert_eq!(2 * after.inter_rack_bytes, 3 * after.repaired_bytes);
    }
    let refusal = rackfs::Pool::open(pool.path("absent")).unwrap_err();
    assert!(refusal.to_string().contains("is not a pool"), "{refusal}");
}
