//! Where an open pool keeps its keys.

use std::sync::OnceLock;

use parking_lot::Mutex;

use super::{KeyError, KeyResult, Keyring, Keys, Secret};

/// What this process can make of a pool's names and contents.
#[derive(Clone, Copy)]
pub(crate) enum Access<'a> {
    /// They are not encrypted.
    Clear,
    Locked,
    Keys(&'a Keys),
}

pub(crate) struct Vault {
    is_encrypted: bool,
    offered: Mutex<Option<Secret>>,
    keys: OnceLock<Keys>,
}

impl Vault {
    /// The config says whether the pool is encrypted, since the nodes are not trusted to.
    pub fn new(is_encrypted: bool) -> Self {
        Self { is_encrypted, offered: Mutex::default(), keys: OnceLock::new() }
    }

    /// Keeps a secret until the metadata, which has the keyring, is opened or made.
    pub fn offer(&self, secret: Option<Secret>) {
        *self.offered.lock() = secret;
    }

    /// The keyring of a new pool, if it is to be encrypted.
    pub fn make_keyring(&self) -> KeyResult<Option<Keyring>> {
        let ring = self.offered.lock().take().map(|secret| Keyring::new(&secret)).transpose()?;
        let ring = ring.map(|(ring, keys)| (self.keys.get_or_init(|| keys), ring).1);
        self.admit(ring.as_ref()).map(|()| ring)
    }

    /// Unlocks the pool if a secret was offered, and else leaves it as it is.
    pub fn admit(&self, ring: Option<&Keyring>) -> KeyResult<()> {
        let mut offered = self.offered.lock();
        match (self.is_encrypted, ring, &*offered) {
            (false, Some(_), _) => return Err(KeyError::ConfigSaysClear),
            (false, None, Some(_)) => return Err(KeyError::NotEncrypted),
            (true, None, _) => return Err(KeyError::NoKeyring),
            (true, Some(ring), Some(secret)) => drop(self.keys.set(ring.open(secret)?.1)),
            (_, _, None) => {}
        }
        *offered = None;
        Ok(())
    }

    pub fn access(&self) -> Access<'_> {
        match self.keys.get() {
            Some(keys) => Access::Keys(keys),
            None if self.is_encrypted => Access::Locked,
            None => Access::Clear,
        }
    }

    pub fn check_unlocked(&self) -> KeyResult<()> {
        if matches!(self.access(), Access::Locked) { Err(KeyError::Locked) } else { Ok(()) }
    }
}

impl Access<'_> {
    pub fn is_clear(self) -> bool {
        matches!(self, Self::Clear)
    }
}
