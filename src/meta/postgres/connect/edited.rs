//! Files that people edit.

use encoding_rs::Encoding;

/// A file's lines, however they end. Their bytes stay as they are, since a password may be in any
/// encoding, unless a Windows editor has marked the file.
pub(super) fn lines(bytes: &[u8]) -> Vec<Vec<u8>> {
    let decoded = Encoding::for_bom(bytes).map(|(encoding, _)| encoding.decode(bytes).0);
    let bytes = decoded.as_deref().map_or(bytes, str::as_bytes);
    let lines =
        bytes.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    lines.flat_map(|line| line.split(|&byte| byte == b'\r')).map(Vec::from).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_lines() {
    let utf16: Vec<u8> = "\u{feff}a\r\n\r\né".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in ["a\n\né".as_bytes(), "\u{feff}a\r\n\r\né".as_bytes(), "a\r\ré".as_bytes(), &utf16]
    {
        assert_eq!(lines(bytes), ["a", "", "é"].map(str::as_bytes));
    }
}
