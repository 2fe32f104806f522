//! The keys of an encrypted pool. `docs/encryption.md` has the threat model.
//!
//! A [`Secret`] opens a slot of the [`Keyring`], which holds the master key. The [`Keys`] for
//! names and for segments are derived from that, and an open pool keeps them in its [`Vault`].

mod keyring;
mod keys;
mod secret;
mod vault;

pub(crate) use keyring::Keyring;
pub(crate) use keys::{Keys, NONCE_BYTES, SEAL_BYTES, SegmentKey, TAG_BYTES};
pub(crate) use secret::Secret;
pub(crate) use vault::{Access, Vault};

pub(crate) type KeyResult<T> = Result<T, KeyError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("this passphrase or key file does not open the pool, and nothing was changed")]
    WrongKey,
    #[error("this needs the pool's key; mount the pool, and run it again")]
    Locked,
    #[error("the pool is not encrypted, so it takes no passphrase or key file")]
    NotEncrypted,
    #[error("the pool is encrypted; put `encrypted = true` back in rackfs.toml")]
    ConfigSaysClear,
    #[error(
        "rackfs.toml says `encrypted = true`, but the metadata has no keys; if you added that \
         line, take it out: only `rackfs init --encrypt` makes an encrypted pool"
    )]
    NoKeyring,
    #[error("the system gives no random numbers: {0}")]
    NoRandomness(getrandom::Error),
    #[error("{0}")]
    Refused(String),
}

fn random<const N: usize>() -> KeyResult<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(KeyError::NoRandomness)
}

/// Runs `work`, and then overwrites the stack, where ciphers leave their round keys.
fn leaving_no_trace<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn apart<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = apart(work);
    zeroize::zeroize_stack::<{ 16 << 10 }>();
    result
}
