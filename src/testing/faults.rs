//! Chooses the campaign's faults, and keeps them within what the pool promises to survive.

use fastrand::Rng;

use super::disk::{Condition, Image, SimulatedDisk};
use super::rig::Rig;

/// What may happen in one round, besides crashes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weather {
    /// Any number of disks go away or refuse writes for a while, and none loses anything.
    Outage,
    /// `parity` disks also fail writes and syncs, are wiped, and go back in time.
    Damage,
    /// They also lie and rot.
    HiddenDamage,
}

pub struct Faults {
    pub weather: Weather,
    rng: Rng,
    /// The first `parity` are this round's victims.
    disks: Vec<SimulatedDisk>,
    parity: usize,
    /// What each victim held at some time in this round.
    backups: Vec<Image>,
    have_struck: bool,
}

impl Faults {
    pub fn new(rng: Rng, rig: &Rig) -> Self {
        let (disks, parity) = (rig.disks.clone(), rig.shape.parity());
        Self { weather: Weather::Outage, rng, disks, parity, backups: vec![], have_struck: false }
    }

    pub fn begin_round(&mut self) {
        let weathers = [Weather::Outage, Weather::Damage, Weather::HiddenDamage];
        self.weather = weathers[self.rng.usize(..weathers.len())];
        log::info!("a round of {:?}", self.weather);
        self.rng.shuffle(&mut self.disks);
        self.backups = self.disks[..self.parity].iter().map(|disk| disk.lock().image()).collect();
    }

    pub fn have_struck(&self) -> bool {
        self.have_struck
    }

    /// Whether more may be out of reach than the code can make up for.
    pub fn is_outage(&self) -> bool {
        self.weather == Weather::Outage && self.have_struck
    }

    pub fn inject(&mut self) {
        self.have_struck = true;
        if self.weather != Weather::Outage {
            return (0..self.rng.usize(1..=self.parity)).for_each(|_| self.damage());
        }
        let most = if self.rng.bool() { self.parity + 1 } else { self.disks.len() };
        let affected = self.rng.usize(..=most);
        self.rng.shuffle(&mut self.disks);
        for index in 0..self.disks.len() {
            let condition = if index < affected { self.absence() } else { Condition::Sound };
            self.disks[index].lock().condition = condition;
        }
        log::info!("{affected} disks are affected");
    }

    /// Favours the worst case for the next mount: only the disks that missed commits are there.
    pub fn inject_while_down(&mut self) {
        if !self.is_outage() || self.rng.bool() {
            return (0..self.rng.u8(..3)).for_each(|_| self.inject());
        }
        log::info!("the disks that were affected change places with the others");
        for mut disk in self.disks.iter().map(SimulatedDisk::lock) {
            let was_sound = disk.condition == Condition::Sound;
            disk.condition = if was_sound { Condition::Dead } else { Condition::Sound };
        }
    }

    fn absence(&mut self) -> Condition {
        match self.rng.u8(..6) {
            0..2 => Condition::Dead,
            2..4 => Condition::Stalling(self.rng.u32(..8)),
            4 => Condition::ReadOnly,
            _ => Condition::Filling(self.rng.usize(..20_000)),
        }
    }

    fn damage(&mut self) {
        let (victim, share) = (self.rng.usize(..self.parity), self.rng.f32() / 2.0);
        let disk = self.disks[victim].clone();
        let mut disk = disk.lock();
        let fault = self.rng.u8(..if self.weather == Weather::Damage { 10 } else { 16 });
        match fault {
            0..3 => disk.condition = Condition::Sound,
            3..5 => disk.condition = self.absence(),
            5..7 => disk.condition = Condition::Failing(share),
            7 => disk.wipe(),
            8 => self.backups[victim] = disk.image(),
            9 => disk.restore(self.backups[victim].clone()),
            10..13 => disk.condition = Condition::Lying(share),
            _ => (0..3).for_each(|_| disk.rot()),
        }
        log::info!("fault {fault} leaves victim {victim} {:?}", disk.condition);
    }

    /// Has the process die at one of the next changes to some disk.
    pub fn light_fuse(&mut self) {
        let longest = [4, 12, 40][self.rng.usize(..3)];
        self.disks[self.rng.usize(..self.disks.len())].lock().fuse = Some(self.rng.u32(..longest));
    }

    pub fn defuse(&self) {
        self.disks.iter().for_each(|disk| disk.lock().fuse = None);
    }

    /// Makes every disk work again. What they have lost stays lost.
    pub fn clear(&mut self) {
        self.disks.iter().for_each(|disk| disk.lock().condition = Condition::Sound);
        self.have_struck = false;
    }

    /// Wipes `parity` disks, sparing the victims.
    pub fn wipe_others(&self) {
        self.disks.iter().rev().take(self.parity).for_each(|disk| disk.lock().wipe());
    }
}
