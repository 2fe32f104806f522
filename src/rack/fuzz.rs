//! See [`crate::fuzz`].

use super::label::unwrap;
use super::{Label, Promise, ShardName, Stamp, crc32c};

/// The bytes are an envelope's version and body, and also the name of a file.
pub fn label(bytes: &[u8]) {
    let mut envelope = [b"rackfs", bytes].concat();
    envelope.extend(crc32c(&envelope).to_le_bytes());
    if let Ok(label) = Label::from_bytes(&envelope) {
        assert_eq!(Label::from_bytes(&label.to_bytes()), Ok(label));
    }
    let _ = (unwrap::<Promise>(&envelope), unwrap::<Stamp>(&envelope), Label::from_bytes(bytes));
    ShardName::parse(&String::from_utf8_lossy(bytes));
}
