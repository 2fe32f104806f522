//! What `fuzz/` feeds with any bytes. None may panic, hang or allocate without bound. Those that
//! need a module's private parts are in its own `fuzz.rs`.

use crate::daemon::MountOptions;
use crate::pool::{Config, DatabaseUrl};
use crate::rack::remote::HostPort;
use crate::{meta, rack, store};

/// Runs the target of this name.
pub fn run(target: &str, bytes: &[u8]) {
    let text = || String::from_utf8_lossy(bytes);
    match target {
        "labels" => rack::fuzz::label(bytes),
        "wire" => rack::remote::fuzz::message(bytes),
        "journal_frames" => meta::journal::fuzz::frame(bytes),
        "records" => meta::fuzz::records(bytes),
        "layouts" => meta::fuzz::layout(bytes),
        "compressed_frames" => store::fuzz::stripe(bytes),
        "urls" => url(&text()),
        "mount_options" => mount_options(&text()),
        "config" => config(&text()),
        _ => panic!("there is no target {target}"),
    }
}

fn url(text: &str) {
    if let Ok(address) = text.parse::<HostPort>() {
        assert!(address.to_string().parse::<HostPort>().is_ok_and(|again| again == address));
    }
    let Ok(url) = DatabaseUrl::try_from(text.to_owned()) else { return };
    assert!(url.parameters().unwrap().get("password").is_none_or(String::is_empty));
    assert!(!url.to_string().contains(['\n', '\x1b']));
    url.with("user", "a b").ok();
}

fn mount_options(text: &str) {
    let mut options = MountOptions::default();
    // A host's name would be looked up.
    for option in text.split(',').filter(|option| !option.starts_with("metrics")) {
        options.apply(option).ok();
    }
}

fn config(text: &str) {
    let Ok(config) = Config::parse(text) else { return };
    assert_eq!(Config::parse(&config.to_text().unwrap()).unwrap(), Config { keys: None, ..config });
}

/// They are where the fuzzer starts, and what it has found.
#[test]
fn the_kept_inputs_pass() {
    let children = |path| std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    let mut targets = 0;
    for target in children(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzzed")) {
        let name = target.file_name().unwrap().to_str().unwrap().to_owned();
        children(target).for_each(|input| run(&name, &std::fs::read(input).unwrap()));
        targets += 1;
    }
    assert_eq!(targets, 9);
}
