//! Disks of different sizes.

use super::*;

#[test]
#[ignore = "needs root, for tmpfs"]
fn unequal_disks_are_filled_as_plan_and_df_said_and_balanced_with_few_moves() {
    let (scratch, sizes) = (Scratch::new(), [64, 32, 128, 64, 96, 48]);
    for (disk, &mebibytes) in sizes.iter().enumerate() {
        scratch.mount_tmpfs(&format!("disk{disk}"), mebibytes);
    }
    let pool = Pool::local(scratch, "disk0 disk1 disk2 disk3 --stripe 3x1");
    pool.mount("");
    put(pool.at("first"), 1, 100 * MIB);
    pool.sh("rackfs add pool disk4 disk5");
    let before = pool.status();
    pool.sh("rackfs balance pool");
    let after = pool.status();
    // Each disk's share follows its size, less the three segments of 1 MiB that it keeps back.
    let part = |disk: usize| (sizes[disk] - 3) as f64 / (sizes.iter().sum::<usize>() - 18) as f64;
    let surplus = |status: &Value, disk| {
        held(status, &format!("rack{disk}/node0")) as f64
            - part(disk) * number(&status["stored_bytes"]) as f64
    };
    let least: f64 = (0..6).map(|disk| surplus(&before, disk).max(0.0)).sum();
    assert!((0..6).all(|disk| surplus(&after, disk).abs() < 1.5 * MIB as f64), "{after}");
    assert!(number(&after["moved_bytes"]) as f64 <= 1.2 * least, "{least}: {after}");

    let planned = pool.json(&format!(
        "rackfs plan --json --stripe 3x1 {}",
        sizes.map(|size| format!("{size}MiB")).join(" ")
    ));
    let free: usize = pool.sh("df -B1 --output=avail mnt | tail -n 1").trim().parse().unwrap();
    assert!(pool.run("cat /dev/zero >mnt/rest").stderr.contains("No space left"));
    let written = std::fs::metadata(pool.at("rest")).unwrap().len() as usize;
    // The small stripes of such small disks lose 3% to checksums and padding.
    assert!(written.abs_diff(free) < free / 14, "{written} of {free}");
    assert!(
        100 * MIB + written > number(&planned["usable_bytes"]) * 95 / 100,
        "{written} of {planned}"
    );
    assert_eq!(pool.status()["state"], "healthy");
    check(pool.at("first"), 1, 100 * MIB);
}
