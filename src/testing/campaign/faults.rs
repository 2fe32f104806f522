//! Chooses the campaign's faults, and keeps them within what the pool promises to survive.

use fastrand::Rng;

use super::excuses::{Excuses, Loss};
use crate::testing::disk::{Condition, Image, SimulatedDisk};
use crate::testing::rig::{GRACE, Rig};

/// What may happen in one round, besides crashes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weather {
    /// Any number of disks go away, flap, are slow or refuse writes for a while, and none loses anything.
    Outage,
    /// `parity` disks also fail writes, are wiped, and go back in time.
    Damage,
    /// They also lie and rot.
    HiddenDamage,
    /// Compaction runs while a few disks are away, and then `parity` others are lost.
    DegradedUpkeep,
    /// Disks of a copy that has gone its own way are swapped in.
    Copy,
    /// The disks are restored from a backup, but for a few that turn up again.
    Restore,
    /// The pool runs for a while on journals that are out of date.
    OldJournals,
    /// The disks are filled, from inside and from outside.
    Filling,
    /// The power is cut in the middle of a change of the pool, and `parity` disks are lost.
    MidChange,
}

impl Weather {
    pub fn turns_disks_back(self) -> bool {
        matches!(self, Self::Damage | Self::HiddenDamage)
    }
}

pub struct Faults {
    pub weather: Weather,
    pub excuses: Excuses,
    pub wipes_at_crash: bool,
    rng: Rng,
    disks: Vec<SimulatedDisk>,
    /// The disks in this round's order. Its victims come first.
    order: Vec<usize>,
    /// What each victim held at some time in this round.
    backups: Vec<Image>,
}

impl Faults {
    pub fn new(rng: Rng, rig: &Rig) -> Self {
        Self {
            weather: Weather::Outage,
            excuses: Excuses::new(rig),
            wipes_at_crash: false,
            rng,
            disks: rig.disks.clone(),
            order: (0..rig.disks.len()).collect(),
            backups: Vec::new(),
        }
    }

    pub fn begin_round(&mut self, weather: Weather) {
        log::info!("a round of {weather:?}");
        self.weather = weather;
        self.rng.shuffle(&mut self.order);
        let victims = self.order[..self.excuses.parity].iter();
        self.backups = victims.map(|&victim| self.disks[victim].lock().image()).collect();
    }

    /// Some victims, as many as may come from another history: up to `parity`, and fewer than half.
    pub fn minority(&mut self) -> Vec<usize> {
        let most = self.excuses.parity.min((self.disks.len() - self.excuses.extra - 1) / 2);
        self.order[..self.rng.usize(1..=most)].to_vec()
    }

    /// Changes the faults, in the weathers that have no story to go by.
    pub fn inject(&mut self) {
        match self.weather {
            Weather::Outage => self.change_outage(),
            Weather::Damage | Weather::HiddenDamage => {
                (0..self.rng.usize(1..=self.excuses.parity)).for_each(|_| self.damage());
            }
            _ => {}
        }
    }

    /// Favours the worst case for the next mount: only the disks that missed commits are there.
    pub fn inject_while_down(&mut self) {
        if std::mem::take(&mut self.wipes_at_crash) {
            return self.wipe_others();
        }
        let is_sound = |disk: &SimulatedDisk| disk.lock().condition == Condition::Sound;
        if self.weather != Weather::Outage || self.disks.iter().all(is_sound) || self.rng.bool() {
            return (0..self.rng.u8(..3)).for_each(|_| self.inject());
        }
        log::info!("the disks that were affected change places with the others");
        for disk in 0..self.disks.len() {
            let was_sound = is_sound(&self.disks[disk]);
            self.set(disk, if was_sound { Condition::Dead } else { Condition::Sound });
        }
    }

    /// Favours the edges of the quorums.
    fn change_outage(&mut self) {
        let Excuses { spare, spare_for_mount, .. } = self.excuses;
        let affected = match self.rng.u8(..8) {
            0..3 => spare + self.rng.usize(..2),
            3 => spare_for_mount + self.rng.usize(..2),
            4..7 => self.rng.usize(..=spare),
            _ => self.rng.usize(..=self.disks.len()),
        };
        let affected = affected + self.rng.usize(..=self.excuses.extra / 2);
        let common = self.rng.bool().then(|| self.absence());
        self.rng.shuffle(&mut self.order);
        for (place, disk) in self.order.clone().into_iter().enumerate() {
            let absence = common.unwrap_or_else(|| self.absence());
            self.set(disk, if place < affected { absence } else { Condition::Sound });
        }
    }

    /// Takes away some victims, but no more than a write can do without.
    pub fn degrade(&mut self) {
        for place in 0..self.excuses.spare {
            let is_away = place == 0 || self.rng.bool();
            let condition = if is_away { self.absence() } else { Condition::Sound };
            self.set(self.order[place], condition);
        }
    }

    fn absence(&mut self) -> Condition {
        match self.rng.u8(..11) {
            0..3 => Condition::Dead,
            3..5 => Condition::Stalling(self.rng.u32(..8)),
            5 => Condition::ReadOnly,
            6 => Condition::FailingSyncs(self.rng.f32()),
            7..9 => Condition::Slow(GRACE * self.rng.u32(2..60)),
            9 => Condition::Flapping(self.rng.f32() / 8.0),
            _ => Condition::Filling(self.rng.usize(..20_000)),
        }
    }

    fn damage(&mut self) {
        let (place, share) = (self.rng.usize(..self.excuses.parity), self.rng.f32() / 2.0);
        let victim = self.order[place];
        match self.rng.u8(..if self.weather == Weather::Damage { 10 } else { 16 }) {
            0..3 => self.set(victim, Condition::Sound),
            3..5 => {
                let absence = self.absence();
                self.set(victim, absence);
            }
            5..7 => self.set(victim, Condition::Failing(share)),
            7 => self.restore(victim, Image::new(), Loss::Open),
            8 => self.backups[place] = self.disks[victim].lock().image(),
            9 => self.restore(victim, self.backups[place].clone(), Loss::Open),
            10..13 => {
                self.set(victim, Condition::Lying(share));
                self.excuses.note_loss(victim, Loss::Lasting);
            }
            _ => {
                log::info!("disk {victim} rots");
                (0..3).for_each(|_| self.disks[victim].lock().rot());
                self.excuses.note_loss(victim, Loss::Lasting);
            }
        }
    }

    pub fn set(&mut self, disk: usize, condition: Condition) {
        if self.disks[disk].lock().condition != condition {
            log::info!("disk {disk} is {condition:?}");
            self.excuses.note();
            self.disks[disk].lock().condition = condition;
        }
    }

    pub fn restore(&mut self, disk: usize, image: Image, loss: Loss) {
        log::info!("disk {disk} is replaced by one of {} files", image.len());
        self.disks[disk].lock().restore(image);
        self.excuses.note_loss(disk, loss);
    }

    /// Has the process die at one of the next changes to some disk, or while it deletes shards.
    pub fn light_fuse(&mut self) {
        let nodes = self.disks.len();
        if self.rng.u8(..4) == 0 {
            // Nodes are called in order, so by then more than `parity` have deleted theirs.
            let late = self.rng.usize(self.excuses.parity + 1..nodes);
            self.disks[late].lock().cuts_at_deletion = true;
        } else {
            let longest = [4, 12, 40][self.rng.usize(..3)];
            self.disks[self.rng.usize(..nodes)].lock().fuse = Some(self.rng.u32(..longest));
        }
    }

    pub fn defuse(&self) {
        for mut disk in self.disks.iter().map(SimulatedDisk::lock) {
            (disk.fuse, disk.cuts_at_deletion) = (None, false);
        }
    }

    /// Makes every disk work again. What they have lost stays lost.
    pub fn clear(&mut self) {
        (0..self.disks.len()).for_each(|disk| self.set(disk, Condition::Sound));
    }

    /// Wipes `parity` disks, sparing the victims.
    pub fn wipe_others(&mut self) {
        for disk in self.order.clone().into_iter().rev().take(self.excuses.parity) {
            self.restore(disk, Image::new(), Loss::Open);
        }
    }
}
