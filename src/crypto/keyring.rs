//! The ways into a pool: its master key, wrapped once for each passphrase or key file.

use std::collections::BTreeMap;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::keys::{KeyBytes, blank_key, siv};
use super::{KeyError, KeyResult, Keys, Secret, leaving_no_trace, random};

/// A wrong key is tried on every one.
const MAX_SLOTS: usize = 16;
/// RFC 9106's choice for where memory is short. Tests open pools thousands of times.
const COST: Cost = match cfg!(test) {
    false => Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 },
    true => Cost { memory_kib: 8, passes: 1, lanes: 1 },
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Keyring {
    /// No number is given out twice, so a removal that is repeated removes nothing else.
    last_number: u32,
    slots: BTreeMap<u32, Slot>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Slot {
    /// In seconds since 1970.
    made: i64,
    cost: Cost,
    salt: [u8; 16],
    wrapped: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Keyring {
    /// With a new master key.
    pub fn new(secret: &Secret) -> KeyResult<(Self, Keys)> {
        let mut master = blank_key();
        getrandom::fill(&mut master[..]).map_err(KeyError::NoRandomness)?;
        let (mut ring, keys) = (Self { last_number: 0, slots: BTreeMap::new() }, Keys::new(master));
        ring.add(&keys, secret).map(|_| (ring, keys))
    }

    /// Also returns the number of the slot that `secret` opens.
    pub fn open(&self, secret: &Secret) -> KeyResult<(u32, Keys)> {
        let open = |(&number, slot): (&u32, &Slot)| Some((number, slot.open(secret)?));
        self.slots.iter().take(MAX_SLOTS).find_map(open).ok_or(KeyError::WrongKey)
    }

    /// Returns the number of the new slot.
    pub fn add(&mut self, keys: &Keys, secret: &Secret) -> KeyResult<u32> {
        if let Ok((number, _)) = self.open(secret) {
            return refuse(format!("the new one opens the pool already, as number {number}"));
        }
        let number = self.last_number.checked_add(1).filter(|_| self.slots.len() < MAX_SLOTS);
        let Some(number) = number else {
            return refuse(format!("a pool has {MAX_SLOTS} ways in at the most; remove one first"));
        };
        self.slots.insert(number, Slot::new(keys, secret)?);
        self.last_number = number;
        Ok(number)
    }

    /// Puts `new` in the place of `old`. Returns the number of their slot.
    pub fn change(&mut self, old: &Secret, new: &Secret) -> KeyResult<u32> {
        let (number, keys) = self.open(old)?;
        if let Ok((other, _)) = self.open(new) {
            return refuse(format!("the new one opens the pool already, as number {other}"));
        }
        self.slots.insert(number, Slot::new(&keys, new)?);
        Ok(number)
    }

    /// Fails unless a slot of this number could be removed.
    pub fn check_removable(&self, number: u32) -> KeyResult<()> {
        match self.slots.len() {
            _ if !self.slots.contains_key(&number) => refuse(format!(
                "there is no number {number}; `rackfs passphrase POOL list` has all"
            )),
            1 => refuse("that is the last way into the pool; add another first".into()),
            _ => Ok(()),
        }
    }

    /// `kept` must open another, which shows that a way in is left that somebody knows.
    pub fn remove(&mut self, number: u32, kept: &Secret) -> KeyResult<()> {
        self.check_removable(number)?;
        if self.open(kept)?.0 == number {
            return refuse(format!("that is number {number} itself; give one that is to stay"));
        }
        self.slots.remove(&number);
        Ok(())
    }

    /// Each slot's number, and the second at which it was made.
    pub fn slots(&self) -> impl Iterator<Item = (u32, i64)> {
        self.slots.iter().map(|(&number, slot)| (number, slot.made))
    }
}

fn refuse<T>(reason: String) -> KeyResult<T> {
    Err(KeyError::Refused(reason))
}

impl Slot {
    const PLACE: [&[u8]; 1] = [b"rackfs master key"];

    fn new(keys: &Keys, secret: &Secret) -> KeyResult<Self> {
        let salt = random()?;
        let wrap = |key: KeyBytes<64>| {
            siv(&key, |cipher| cipher.encrypt(Self::PLACE, &keys.master[..]).ok())
        };
        match COST.stretch(secret, &salt).and_then(wrap) {
            Some(wrapped) => {
                Ok(Self { made: jiff::Timestamp::now().as_second(), cost: COST, salt, wrapped })
            }
            None => refuse("no key can be made of this passphrase or key file".into()),
        }
    }

    fn open(&self, secret: &Secret) -> Option<Keys> {
        let (key, mut master) = (self.cost.stretch(secret, &self.salt)?, blank_key());
        let opened = siv(&key, |cipher| cipher.decrypt(Self::PLACE, &self.wrapped));
        let opened = Zeroizing::new(opened.ok()?);
        (opened.len() == master.len()).then(|| master.copy_from_slice(&opened))?;
        Some(Keys::new(master))
    }
}

impl Cost {
    /// `None` for a cost that would exhaust the machine, as only a damaged slot has.
    fn stretch(self, secret: &Secret, salt: &[u8]) -> Option<KeyBytes<64>> {
        if self.memory_kib > 1 << 20 || self.passes > 16 || self.lanes > 16 {
            return None;
        }
        let params = Params::new(self.memory_kib, self.passes, self.lanes, None).ok()?;
        let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
        let (argon2, mut key) =
            (Argon2::new(Algorithm::Argon2id, Version::V0x13, params), blank_key());
        leaving_no_trace(|| {
            argon2.hash_password_into_with_memory(&secret.0, salt, &mut key[..], &mut memory[..])
        })
        .ok()?;
        Some(key)
    }
}

#[test]
fn every_way_in_gives_the_same_key_and_one_always_stays() {
    let [a, b, c] = [b"a", b"b", b"c"].map(|bytes| Secret::new(bytes).unwrap());
    let (mut ring, keys) = Keyring::new(&a).unwrap();
    let opens =
        |ring: &Keyring, secret| ring.open(secret).is_ok_and(|it| it.1.master == keys.master);
    assert!(ring.remove(1, &a).is_err() && ring.add(&keys, &a).is_err());
    assert_eq!((ring.add(&keys, &b), ring.change(&a, &c)), (Ok(2), Ok(1)));
    assert_eq!([&a, &b, &c].map(|secret| opens(&ring, secret)), [false, true, true]);
    assert!(ring.remove(2, &a).is_err() && ring.remove(2, &b).is_err());
    assert_eq!((ring.remove(2, &c), ring.add(&keys, &a)), (Ok(()), Ok(3)));
    assert_eq!([&a, &b, &c].map(|secret| opens(&ring, secret)), [true, false, true]);
    ring.slots.values_mut().for_each(|slot| slot.cost.memory_kib = u32::MAX);
    assert!(!opens(&ring, &a));
}
