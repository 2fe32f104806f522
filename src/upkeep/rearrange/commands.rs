//! `add`, `remove`, `balance` and `reshape`: each is checked, recorded, and then worked at until it is done.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::order::{Order, Rearranged};
use super::proposal::{Proposal, usable_bytes};
use super::run::Run;
use crate::fs::Fs;
use crate::meta::MetaResult;
use crate::rack::NodeId;
use crate::space::Rank;
use crate::store::{Copied, Flush};
use crate::upkeep::Pace;

pub(crate) fn carry_out(
    fs: &Fs,
    pace: &Pace,
    order: &Order,
    is_dry_run: bool,
) -> Result<Rearranged> {
    let (pool, space, started) = (&fs.pool, &fs.space, Instant::now());
    pool.recall();
    pool.refresh_now();
    fs.meta.follow_topology()?;
    if !is_dry_run {
        fs.meta.commit(Flush::Segment)?;
    }
    space.recount()?;
    let counts = || {
        (
            space.mover.copied(),
            fs.store.ledger.totals().unwrap_or_default(),
            space.compactor.moved_bytes(),
        )
    };
    let (before, usable_before) = (counts(), usable_bytes(fs, &pool.topology()));
    let mut change = (!is_dry_run).then(|| fs.meta.begin_change()).transpose()?;
    let Proposal { topology, report, .. } = Proposal::new(fs, order)?;
    if let Some(mut change) = change.take().filter(|change| change.topology != topology) {
        change.topology = topology.clone();
        change.commit(|_| Ok(true))?;
    }
    let is_done = || -> MetaResult<bool> {
        let now = pool.topology();
        Ok(match order {
            Order::Add { .. } => true,
            Order::Remove { .. } => {
                report.nodes.iter().all(|(node, _)| !now.leaving.contains(node))
            }
            Order::Balance => !now.is_balancing,
            Order::Reshape(_) => {
                fs.meta.read(|map| map.holdings())?.misshapen_bytes(&pool.shape()).is_none()
            }
        })
    };
    if !is_dry_run {
        work_until(fs, pace, &is_done)?;
        let is_kept = |(node, _): &(NodeId, String)| !pool.has_removed(*node);
        if matches!(order, Order::Remove { cancel: false, .. }) && report.nodes.iter().any(is_kept)
        {
            bail!("the removal has been cancelled");
        }
    }
    fs.store.ledger.end_all();
    let (copied, repairs, compacted_bytes) = counts();
    Ok(Rearranged {
        shape: topology.shape.to_string(),
        usable_bytes: [usable_before, usable_bytes(fs, &topology)],
        copied: Copied {
            bytes: copied.bytes - before.0.bytes,
            inter_rack_bytes: copied.inter_rack_bytes - before.0.inter_rack_bytes,
        },
        repairs: repairs.since(before.1),
        compacted_bytes: compacted_bytes - before.2,
        seconds: started.elapsed().as_secs_f64(),
        has_database: pool.is_shared(),
        ..report
    })
}

fn work_until(fs: &Fs, pace: &Pace, is_done: &dyn Fn() -> MetaResult<bool>) -> Result<()> {
    if is_done()? {
        return Ok(());
    }
    let patience = fs.pool.options.refill.then(|| fs.pool.config().rebuild_after());
    // Other mounts close their segments within moments, and a dead one's are closed with its lease.
    let waits = fs.meta.recheck_interval().map_or(0, |_| fs.pool.config().lease().as_secs() + 5);
    let mut idle_rounds = 0;
    pace.begin(0);
    loop {
        let run = Run::new(fs, pace, fs.space.mover.take_turn(Rank::Command), patience);
        idle_rounds = if run.all()? || !run.goes_on() { 0 } else { idle_rounds + 1 };
        if is_done()? {
            return Ok(());
        }
        ensure!(!pace.is_stopped(), "it was stopped, and goes on whenever the pool is mounted");
        let obstacle = run.obstacle.lock().take();
        if idle_rounds > 1 && (obstacle.is_some() || idle_rounds > waits) {
            let obstacle = obstacle.unwrap_or("some segments are still being written".into());
            bail!(
                "it cannot finish now: {obstacle}; nothing is lost, and a mount goes on with it once that is put right"
            );
        }
        if idle_rounds > 0 && waits > 0 {
            pace.rest(Duration::from_secs(1));
        }
    }
}
