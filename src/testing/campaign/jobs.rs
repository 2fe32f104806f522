//! The pool's upkeep, one round of a job at a time.

use std::time::Duration;

use fastrand::Rng;

use crate::fs::{Fs, FsResult};
use crate::space::Urgency;
use crate::store::Flush;
use crate::testing::workload::compact;
use crate::upkeep::{Pace, heal, rearrange_once, scrub};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Job {
    Monitor,
    EndStripe,
    EndSegment,
    Tidy,
    Stamp,
    Collect,
    Compact,
    Heal,
    Scrub,
    Rearrange,
}

impl Job {
    pub fn random(rng: &mut Rng) -> Self {
        match rng.u8(..15) {
            0 => Self::Monitor,
            1 => Self::EndStripe,
            2..4 => Self::EndSegment,
            4 => Self::Tidy,
            5 => Self::Stamp,
            6 => Self::Collect,
            7..10 => Self::Compact,
            10..12 => Self::Heal,
            12..14 => Self::Rearrange,
            _ => Self::Scrub,
        }
    }

    pub fn run(self, fs: &Fs) -> FsResult<()> {
        match self {
            Self::Monitor => {
                fs.pool.refresh();
                fs.meta.review_stamps()?;
            }
            Self::EndStripe => fs.meta.commit(Flush::Stripe)?,
            Self::EndSegment => fs.meta.commit(Flush::Segment)?,
            Self::Tidy => fs.meta.tidy()?,
            Self::Stamp => fs.meta.stamp()?,
            Self::Collect => {
                fs.space.drop_dead_segments(Urgency::Busy)?;
                fs.space.collector.collect_leftovers()?;
            }
            Self::Compact => {
                // A few segments beyond the wasteful ones: a pool that has been filled has many.
                let mut left = 0..4;
                compact(fs, || left.next().is_some())?;
            }
            Self::Rearrange => rearrange_once(fs, Duration::ZERO)?,
            Self::Heal => heal(fs, &Pace::full_speed("heal"))?,
            Self::Scrub => {
                let errors = scrub(fs, &Pace::full_speed("scrub"))?.metadata_errors;
                assert!(errors.is_empty(), "{errors:?}");
            }
        }
        Ok(())
    }
}
