//! See [`crate::fuzz`].

use prost::Message;

use super::proto;
use crate::rack::repair::{Outcome, RepairJob};
use crate::rack::{Chunk, Probe, Verdict};

/// The bytes are taken for each of the messages that hold the others.
pub fn message(bytes: &[u8]) {
    fn parse<Sent: Message + Default, Known: TryFrom<Sent>>(bytes: &[u8]) -> Option<Known> {
        Sent::decode(bytes).ok()?.try_into().ok()
    }
    if let Some(job) = parse::<proto::Job, RepairJob>(bytes) {
        assert!(RepairJob::try_from(proto::Job::from(&job)).is_ok());
    }
    parse::<proto::Chunk, Chunk>(bytes);
    parse::<proto::Outcome, Outcome>(bytes);
    parse::<proto::Verdict, Verdict>(bytes);
    parse::<proto::Sighting, Probe>(bytes);
}
