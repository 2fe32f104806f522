//! Sizes and speeds as people write them.

/// Splits `1.5GiB` into 1.5 × 2³⁰ and `B`.
fn quantity(text: &str) -> Option<(f64, &str)> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = unit.trim_start();
    let (scale, unit) = match ["k", "m", "g", "t", "p"]
        .iter()
        .position(|&prefix| unit.to_ascii_lowercase().starts_with(prefix))
    {
        None => (1.0, unit),
        Some(index) => match unit[1..].strip_prefix('i') {
            Some(unit) => (1024_f64.powi(index as i32 + 1), unit),
            None => (1000_f64.powi(index as i32 + 1), &unit[1..]),
        },
    };
    let value = number.parse::<f64>().ok()? * scale;
    (1.0..1e21).contains(&value).then_some((value, unit))
}

/// In bytes.
pub(super) fn parse_size(text: &str) -> Result<f64, &'static str> {
    match quantity(text) {
        Some((bytes, "" | "B")) => Ok(bytes),
        _ if text.contains(',') => Err(
            "give a size such as 16TB or 1.5TB; separate disks with spaces, or give the nodes of one rack with --rack",
        ),
        _ => Err("give a size such as 16TB or 512GiB"),
    }
}

/// In bytes a second. The unit is required, since links are quoted in bits and disks in bytes.
pub(super) fn parse_speed(text: &str) -> Result<f64, &'static str> {
    match quantity(text.strip_suffix("/s").unwrap_or(text)) {
        Some((bytes, "B" | "Bps")) => Ok(bytes),
        Some((bits, "b" | "bit" | "bps")) => Ok(bits / 8.0),
        _ => Err("give a speed in bits or bytes, such as 10Gbit or 500MB/s"),
    }
}

#[test]
fn sizes_and_speeds_keep_their_units() {
    assert_eq!(parse_size("16TB"), Ok(16e12));
    assert_eq!(parse_size("1.5 GiB"), Ok(1_610_612_736.0));
    assert_eq!(parse_size("4096"), Ok(4096.0));
    assert_eq!(parse_speed("10Gbit"), Ok(1.25e9));
    assert_eq!(parse_speed("10Gb/s"), Ok(1.25e9));
    assert_eq!(parse_speed("500MB/s"), Ok(5e8));
    for text in ["", "0", "-1TB", "1.2.3G", "NaN", "inf", "4 parsecs", "4Tbit", "4é"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
    assert!(parse_speed("10G").is_err());
}
