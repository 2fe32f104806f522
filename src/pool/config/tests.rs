use super::text::{decode, read_text, write_text};
use super::*;

const TEXT: &str = "id = \"00000000000000ab\"\ncode = \"low-access\"\nparity = 1\nhelper_racks = 2\n\
    [[rack]]\nnodes = [\"диск 1\"]\n[[rack]]\nnodes = [\"../b\"] # spare\n[[rack]]\nnodes = [\"/c\"]\n";

#[test]
fn every_way_of_saving_gives_the_same_config() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{}", TEXT.replace('\n', "\r\n"));
    let forms: [Vec<u8>; 5] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(TEXT, u16::to_le_bytes),
        TEXT.replace('\n', "\r").into(),
    ];
    for bytes in forms {
        assert_eq!(decode(&bytes).unwrap(), TEXT);
    }
    assert_eq!(Config::parse(TEXT).unwrap().racks[0].nodes, [Path::new("диск 1")]);
    assert_eq!(decode(b"nodes = [\"caf\xe9\"]"), None);
}

#[test]
fn mistakes_are_reported_with_their_line() {
    for (mistake, named) in [
        ("write_qorum = 2", "write_qorum"),
        ("write_quorum = 1", "from 2 to 3"),
        ("write_quorum = \"2\"", "`write_quorum` must be a whole number without quotes"),
        ("write_quorum =\u{a0}2", "no-break space"),
        ("node_timeout_seconds = 0", "must be a whole number from 1 to 65535, not 0"),
        ("upkeep_mib_per_second = -1", "from 1 to 4294967295, not -1"),
        ("scrub_every_days = \"often\"", "from 0 to 65535, not \"often\""),
        ("scrub_every_days = 30d", "must be a whole number, with no unit"),
        ("scrub_every_days = 30   0 turns the periodic scrub off", "put a # before"),
        ("scrub_every_days: 30", "KEY = VALUE"),
        ("keys = /etc/keys", "in straight quotes"),
        ("keys = “/etc/keys”", "in straight quotes"),
        ("snapshots = 24h 7d", "in straight quotes"),
        ("compression = true", "must be \"zstd\" or \"none\""),
        ("compression = \"lz4\"", "must be \"zstd\" or \"none\""),
        ("parity = 1", "`parity` is set twice"),
        ("metadata = postgres://ada:hush@host/files", "in straight quotes"),
        ("metadata = \"postgres://ada:hush@host/files\"", "must not hold a password"),
        ("metadata = [\"postgres://ada:hush@host/files\"]", "must be text"),
    ] {
        let text = TEXT.replacen("[[rack]]", &format!("{mistake}\n[[rack]]"), 1);
        let message = format!("{:#}", Config::parse(&text).unwrap_err());
        assert!(message.starts_with("line 5: ") && message.contains(named), "{message}");
        assert!(!message.contains("hush"), "{message}");
    }
}

#[test]
fn a_misplaced_setting_or_a_damaged_file_is_given_a_way_forward() {
    for (text, advice) in [
        (
            format!("{TEXT}scrub_every_days = 1\n"),
            "line 11: `scrub_every_days` is a setting of the whole pool; move it above",
        ),
        (format!("{TEXT}node = 1\n"), "a rack has no `node`"),
        (String::new(), "`rackfs recover`"),
        ("\0".repeat(100), "`rackfs recover`"),
        (TEXT[..TEXT.find("[[").unwrap()].into(), "`rackfs recover`"),
        (TEXT.replace("parity = 1", "parity = 3"), "undo the edit"),
    ] {
        let message = format!("{:#}", Config::parse(&text).unwrap_err());
        assert!(message.contains(advice), "{message}");
    }
}

#[test]
fn every_setting_that_is_offered_can_be_uncommented_and_is_the_default() {
    let directory = tempfile::tempdir().unwrap();
    let saved = Config { scrub_every_days: Some(5), ..Config::parse(TEXT).unwrap() };
    saved.save(directory.path()).unwrap();
    let text = read_text(directory.path()).unwrap();
    let uncomment = |line: &str| {
        format!("{}\n", if line.contains(" = ") { line.trim_start_matches('#') } else { line })
    };
    let edited = Config::parse(&text.lines().map(uncomment).collect::<String>()).unwrap();
    assert_eq!(edited.unset_settings().unwrap(), "");
    assert_eq!((edited.write_quorum, edited.scrub_every_days), (Some(2), Some(5)));
    let times = |config: &Config| {
        [
            config.node_timeout(),
            config.keep_unclaimed(),
            config.rebuild_after(),
            config.lease(),
            config.metadata_timeout(),
        ]
    };
    assert_eq!(times(&edited), times(&saved));
}

#[test]
fn a_change_of_nodes_and_shape_keeps_comments_and_reads_back() {
    let directory = tempfile::tempdir().unwrap();
    write_text(directory.path(), &format!("write_quorum = 2\n{TEXT}")).unwrap();
    let old = Config::load(directory.path()).unwrap();
    let mut topology = old.topology().unwrap();
    topology.racks[1].nodes.push("say \"b\"".into());
    topology.racks.push(RackConfig { address: None, nodes: vec!["/d".into()] });
    topology.removed.insert(NodeId { rack: 1, position: 0 });
    topology.shape = Shape::new(Family::LowAccess, &[1; 4], Some(2), None).unwrap();
    let new = old.following(&topology).unwrap();
    new.save_topology(directory.path()).unwrap();
    assert_eq!(Config::load(directory.path()).unwrap(), new);
    assert!(read_text(directory.path()).unwrap().contains("# spare"));
    assert_eq!(new.following(&topology).unwrap(), new);
    assert_eq!(new.following(&old.topology().unwrap()).unwrap().nodes().count(), 5);
}

#[test]
fn moving_a_node_keeps_comments() {
    let directory = tempfile::tempdir().unwrap();
    write_text(directory.path(), TEXT).unwrap();
    let mut config = Config::load(directory.path()).unwrap();
    let slot = Slot { rack: 1, position: 0 };
    config.move_slot(directory.path(), slot, Path::new("/new")).unwrap();
    assert_eq!(read_text(directory.path()).unwrap(), TEXT.replace("../b", "/new"));
    assert_eq!(config, Config::load(directory.path()).unwrap());
}
