//! A pool that gains disks, is balanced, loses one and is reshaped, among the faults.

use super::{Campaign, Job, Weather};
use crate::code::Shape;
use crate::pool::Addition;
use crate::testing::rig::Rig;
use crate::upkeep::{Order, Pace, Reshaping, carry_out};

/// A rack, and a disk for another.
pub fn spares_for(shape: &Shape) -> usize {
    shape.rack_sizes()[0] + 1
}

/// What its operator will ask of a pool, the last first.
pub fn orders(rig: &Rig, rng: &mut fastrand::Rng) -> Vec<Order> {
    let (shape, size) = (&rig.shape, rig.shape.rack_sizes()[0]);
    let spare = |index| rig.absolute_path(shape.nodes() + index);
    let (rack, position) = (rng.u16(..shape.racks() as u16), rng.u16(..size as u16));
    let disk = match size == 1 && rng.bool() {
        true => Addition::Rack(vec![spare(size)]),
        false => Addition::Nodes { rack, paths: vec![spare(size)] },
    };
    let add = |addition| Order::Add { additions: vec![addition], force: false };
    let mut first = vec![add(disk), add(Addition::Rack((0..size).map(spare).collect()))];
    let wider =
        Reshaping { rack_sizes: Some(vec![size; shape.racks() + 1]), ..Reshaping::default() };
    let mut then = vec![
        Order::Balance,
        Order::Remove { rack, position: Some(position), cancel: false },
        Order::Reshape(wider),
    ];
    rng.shuffle(&mut first);
    rng.shuffle(&mut then);
    then.extend(first);
    then
}

impl Campaign {
    /// Gives the next order, if there is one. It is given again later unless it succeeds.
    pub(super) fn order(&mut self) {
        let Some(order) = self.orders.last() else { return };
        log::info!("order {}", self.orders.len());
        match carry_out(&self.fs, &Pace::full_speed("move"), order, false)
            .map_err(|error| format!("{error:#}"))
        {
            Err(error) if !(matches!(order, Order::Add { .. }) && error.ends_with(" already")) => {
                log::info!("failed: {error}");
                assert!(
                    self.rig.lifeline.is_cut() || self.faults.excuses.has_any(),
                    "no fault explains: {error}"
                );
            }
            _ => drop(self.orders.pop()),
        }
        self.end_event("a change of the pool");
    }

    /// With no fault before it, any `parity` disks may be lost at any moment of a change.
    pub(super) fn lose_disks_in_mid_change(&mut self) {
        self.events(15);
        self.calm();
        (0..self.rng.usize(..4)).for_each(|_| self.order());
        self.sync();
        let (disk, changes) =
            (self.rng.usize(..self.rig.disks.len()), [8, 30, 100][self.rng.usize(..3)]);
        self.rig.disks[disk].lock().fuse = Some(self.rng.u32(..changes));
        self.faults.wipes_at_crash = true;
        while self.faults.wipes_at_crash && !self.orders.is_empty() {
            self.order();
        }
        self.faults.wipes_at_crash = false;
        self.events(8);
    }

    /// With the disks sound, some more orders must succeed; in the last round, all.
    pub(super) fn catch_up_with_orders(&mut self, is_last_round: bool) {
        if !self.faults.weather.has_orders() {
            return;
        }
        let left = if is_last_round { 0 } else { self.rng.usize(..=self.orders.len()) };
        while self.orders.len() > left {
            self.order();
        }
        self.run_job(Job::Rearrange);
    }
}

impl Weather {
    /// The stories of the others take it that the nodes stay the same.
    pub(super) fn has_orders(self) -> bool {
        matches!(self, Self::Outage | Self::Damage | Self::HiddenDamage | Self::MidChange)
    }
}
