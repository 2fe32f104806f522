//! Puts the same random operations to a filesystem and to the model.

use fastrand::Rng;

use super::model::Model;
use super::operation::{Answer, Operation};
use crate::fs::{Fs, FsError, FsResult};
use crate::meta::{Change, Ino};
use crate::space::{Compaction, Urgency};

pub struct Workload {
    pub model: Model,
    pub choose: fn(&mut Rng, &Model) -> Operation,
    rng: Rng,
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self { model: Model::new(), choose: Operation::random_sharing, rng: Rng::with_seed(seed) }
    }

    /// Runs a random operation.
    pub fn step(&mut self, fs: &Fs) -> Result<(), (Operation, FsError)> {
        let operation = (self.choose)(&mut self.rng, &self.model);
        self.run(fs, operation)
    }

    /// Runs one operation, and panics unless the answers agree. One that the pool fails is
    /// returned, and must have changed nothing.
    pub fn run(&mut self, fs: &Fs, operation: Operation) -> Result<(), (Operation, FsError)> {
        let mut answer = match operation.run(fs) {
            Err(error @ (FsError::Meta(_) | FsError::NoSpace)) => return Err((operation, error)),
            answer => answer.map_err(|error| error.to_string()),
        };
        let new = if let Ok(Answer::Inode(ino)) = answer { ino } else { Ino(0) };
        let is_reused = !operation.is_query() && self.model.nodes.contains_key(&new);
        assert!(!is_reused, "{new:?} was given out twice");
        let expected = self.model.apply(&operation, new).map_err(|error| error.to_string());
        if let (Ok(Answer::Changes(found)), Ok(Answer::Changes(needed))) = (&mut answer, &expected)
        {
            // The model has no times, and so knows of fewer modifications.
            found.retain(|one| one.change != Change::Modified || needed.contains(one));
        }
        assert_eq!(answer, expected, "{operation:?}, answered and expected");
        Ok(())
    }

    /// Reads everything, and panics unless it is as the model says.
    pub fn compare(&self, fs: &Fs) -> FsResult<()> {
        Model::observe(fs, &self.model.holds).map(|seen| self.model.assert_equals(&seen))
    }
}

/// Reclaims all that is worth it, and moves the segments that `also` picks whether or not it is.
pub fn compact(fs: &Fs, mut also: impl FnMut() -> bool) -> FsResult<()> {
    fs.purge_orphans()?;
    fs.space.drop_dead_segments(Urgency::Full)?;
    let mut chosen = fs.space.choose(Urgency::Full, &|_| false)?;
    fs.meta.walk_segments(None, |page| -> FsResult<_> {
        let picked = page.iter().filter(|one| one.layout.closed && also());
        chosen.extend(picked.map(|one| Compaction::new(one.id, one.live_bytes)));
        Ok(true)
    })?;
    for mut compaction in chosen {
        fs.space.compactor.run(&mut compaction, |_| true)?;
    }
    Ok(fs.space.drop_dead_segments(Urgency::Busy)?)
}
