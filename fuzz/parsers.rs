//! One program for all targets, since each would take minutes to link. `TARGET` chooses.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<String> = LazyLock::new(|| std::env::var("TARGET").expect("set TARGET"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| rackfs::fuzz::run(&TARGET, bytes));
