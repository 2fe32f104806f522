//! The page, `rackfs top`, and what Prometheus gets.

use std::fs;

use crate::support::*;

#[test]
#[ignore = "needs Chromium and curl"]
fn the_page_follows_a_rebuild_and_agrees_with_stats() {
    let pool = Pool::init("");
    pool.configure("upkeep_mib_per_second = 1");
    let address = pool.mount_with_metrics("");
    put(pool.at("a-private-name"), 1, 128 * MIB);
    let page = Browser::open(&pool, &format!("http://{address}/"));
    assert_eq!([page.text("h1"), page.text("#margin")], ["Healthy", "4 more nodes"]);
    page.evaluate("window.isFirstLoad = true");

    pool.wipe("rack1/node2");
    eventually("the page shows the rebuild", || {
        let flows = page.evaluate("document.querySelectorAll('.flow').length");
        page.text("h1") == "Rebuilding" && page.text(".jobs").contains(" left") && flows == 3
    });
    assert!(page.text("[data-node='rack1/node2']").contains("incomplete"));
    assert!(page.text(".rack:nth-child(2) h3").contains("receiving"));
    assert_eq!(page.text("#margin"), "3 more nodes");
    page.emulate_phone();
    assert_eq!(page.evaluate("document.documentElement.scrollWidth"), 360);

    eventually("the page shows its end", || {
        page.text("#flows").contains("Nothing") && page.text("h1") == "Healthy"
    });
    let stats = pool.stats();
    for name in ["repaired_bytes", "inter_rack_bytes", "bound_bytes", "reed_solomon_bytes"] {
        assert_eq!(
            page.evaluate(&format!("+document.getElementById('{name}').value")),
            stats[name]
        );
    }
    assert_eq!(
        ["#inter_rack_bytes", "#reed_solomon_bytes"].map(|id| page.text(id)),
        ["1.50", "6.00"]
    );
    let charted = page.evaluate("document.querySelector('.sent .name').textContent");
    assert_eq!(charted, bytesize::ByteSize(number(&stats["inter_rack_bytes"]) as u64).to_string());
    assert_eq!(page.evaluate("window.isFirstLoad"), true);

    let healthy = fetch(address, "/", "text/html");
    assert!(healthy.contains("Healthy") && !healthy.contains("rackfs-test"), "{healthy}");
    pool.unmount();
    eventually("the page says that it is old", || {
        page.text("#silence").contains("does not answer")
    });
}

#[test]
fn the_page_counts_damaged_files_and_names_nothing() {
    let pool = Pool::mounted("");
    put(pool.at("<b>private"), 1, MIB);
    pool.unmount();
    nodes()[..4].iter().for_each(|node| fs::remove_file(&pool.shards(node)[0]).unwrap());
    pool.take_away("rack1/node1");
    let (address, mut page) = (pool.mount_with_metrics(""), String::new());
    eventually("the page has the loss", || {
        page = fetch(address, "/", "text/html");
        page.contains("1 file cannot be read")
    });
    assert!(
        page.contains("dead") && !page.contains("private") && !page.contains("rackfs-test"),
        "{page}"
    );
}

#[test]
fn top_shows_the_rates_and_each_disk() {
    let pool = Pool::init("");
    assert!(pool.refusal("rackfs top pool").contains("is not mounted"));
    pool.mount("");
    pool.take_away("rack3/node0");
    assert_eq!(pool.state_of("rack3/node0"), "dead");
    let screen = pool.sh("while [ ! -e over ]; do echo >>mnt/log; sync mnt/log; done &
        until rackfs top mnt | tee screen | grep ' sync .* ms' >&2; do :; done; touch over; wait; cat screen");
    let row = |name| screen.lines().find(|line| line.starts_with(name)).unwrap();
    assert!(row("Degraded").contains("can be read") && row("can lose").contains("3 more nodes"));
    assert!(!row("operations").contains(" 0/s"), "{screen}");
    assert!(row("rack0/node0").ends_with(" ms") && row("rack3/node0").contains("dead"), "{screen}");
}

#[test]
#[ignore = "needs promtool"]
fn the_metrics_are_well_formed_and_the_alerts_fire() {
    let pool = Pool::with_sample();
    let address = pool.mount_with_metrics("");
    pool.check_sample();
    pool.sh("echo >mnt/a; echo >mnt/b; sync mnt/a mnt/b");
    let metrics = fetch(address, "/metrics", "*/*");
    fs::write(pool.path("metrics"), &metrics).unwrap();
    let value = |name: &str| -> f64 {
        metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
    };
    assert_eq!(value(r#"rackfs_operation_seconds_count{operation="sync"}"#), 2.0);
    for call in ["read", "write"] {
        assert!(
            value(&format!(r#"rackfs_node_seconds_sum{{node="rack0/node0",call="{call}"}}"#)) > 0.0
        );
    }
    // 0.1 served them at the root too.
    assert!(fetch(address, "/", "*/*").starts_with("# HELP rackfs_state"));
    pool.sh(r#"promtool check metrics <metrics; promtool test rules "$REPOSITORY/tests/alerts.yml"
        for name in $(grep -o 'rackfs_[a-z_]*' "$REPOSITORY/mount-scripts/alerts.yml"); do grep -q "^$name[ {]" metrics; done"#);
}
