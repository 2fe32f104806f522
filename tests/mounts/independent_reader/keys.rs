//! From a passphrase to the keys.

use aes_siv::KeyInit;
use aes_siv::siv::Aes256Siv;
use argon2::{Algorithm, Argon2, Params, Version};
use hkdf::Hkdf;
use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};
use sha2::Sha256;

use super::{Records, byte_string, list, number};

pub struct Master(Vec<u8>);

/// Each with its cost, its salt and the wrapped key.
pub fn slots(records: &Records) -> Vec<(Params, Vec<u8>, Vec<u8>)> {
    let keyring = &mut &records[&b"kkeyring"[..]][..];
    let _last_number = number(keyring);
    list(keyring, |slot| {
        let [_number, _time, memory, passes, lanes] = [(); 5].map(|()| number(slot));
        let cost = Params::new(memory as u32, passes as u32, lanes as u32, None).unwrap();
        (cost, slot.split_off(..16).unwrap().to_vec(), byte_string(slot))
    })
}

impl Master {
    pub fn open(records: &Records, secret: &[u8]) -> Self {
        let open = |(cost, salt, wrapped): (Params, Vec<u8>, Vec<u8>)| {
            let (argon2, mut key) =
                (Argon2::new(Algorithm::Argon2id, Version::V0x13, cost), [0; 64]);
            argon2.hash_password_into(secret, &salt, &mut key).unwrap();
            Aes256Siv::new(&key.into()).decrypt([b"rackfs master key"], &wrapped).ok()
        };
        Self(slots(records).into_iter().find_map(open).unwrap())
    }

    fn derive<const N: usize>(&self, info: &[u8]) -> [u8; N] {
        let mut key = [0; N];
        Hkdf::<Sha256>::from_prk(&self.0).unwrap().expand(info, &mut key).unwrap();
        key
    }

    pub fn hide(&self, header: &[u8], text: &[u8]) -> Vec<u8> {
        let padded = [text, &[0x80], &[0; 15][text.len() % 16..]].concat();
        let key = self.derive::<64>(b"rackfs names");
        Aes256Siv::new(&key.into()).encrypt([header], &padded).unwrap()
    }

    pub fn for_segment(&self, id: u64, salt: &[u8]) -> LessSafeKey {
        let key = self.derive::<32>(&[&b"rackfs segment"[..], &id.to_le_bytes(), salt].concat());
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).unwrap())
    }
}
