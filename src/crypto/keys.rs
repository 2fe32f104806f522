//! The ciphers: AES-256-GCM for a segment's frames, and AES-256-SIV for what must be looked up.

use aes_siv::KeyInit;
use aes_siv::siv::Aes256Siv;
use hkdf::Hkdf;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::{KeyResult, leaving_no_trace, random};

pub(crate) const NONCE_BYTES: usize = 12;
pub(crate) const TAG_BYTES: usize = 16;
/// What sealing adds to a frame.
pub(crate) const SEAL_BYTES: usize = NONCE_BYTES + TAG_BYTES;
/// Hidden text shows its length only to the nearest so many bytes.
const PADDED_TO: usize = 16;
const PADDING_MARK: u8 = 0x80;

/// On the heap, so that a move leaves no copy.
pub(super) type KeyBytes<const N: usize> = Box<Zeroizing<[u8; N]>>;

pub(super) fn blank_key<const N: usize>() -> KeyBytes<N> {
    Box::new(Zeroizing::new([0; N]))
}

pub(super) fn siv<T>(key: &[u8; 64], work: impl FnOnce(&mut Aes256Siv) -> T) -> T {
    leaving_no_trace(|| work(&mut Aes256Siv::new(key.into())))
}

pub(crate) struct Keys {
    pub(super) master: KeyBytes<32>,
    for_names: KeyBytes<64>,
}

pub(crate) struct SegmentKey(LessSafeKey);

impl Keys {
    pub(super) fn new(master: KeyBytes<32>) -> Self {
        let mut for_names = blank_key();
        leaving_no_trace(|| derive(&master, &[b"rackfs names"], &mut for_names[..]));
        Self { master, for_names }
    }

    /// The same text in the same `place` always gives the same bytes, and nowhere else.
    pub fn hide(&self, place: &[&[u8]], text: &[u8]) -> Vec<u8> {
        let mut padded = [text, &[PADDING_MARK]].concat();
        padded.resize(padded.len().next_multiple_of(PADDED_TO), 0);
        siv(&self.for_names, |cipher| cipher.encrypt(place, &padded))
            .expect("only too many headers are refused")
    }

    /// `None` unless [`Self::hide`] made it, for this place.
    pub fn reveal(&self, place: &[&[u8]], hidden: &[u8]) -> Option<Vec<u8>> {
        let mut text = siv(&self.for_names, |cipher| cipher.decrypt(place, hidden)).ok()?;
        text.truncate(text.iter().rposition(|&byte| byte == PADDING_MARK)?);
        Some(text)
    }

    /// How long a text of this length is once it is hidden.
    pub fn hidden_length(length: u64) -> u64 {
        (length + 1).next_multiple_of(PADDED_TO as u64) + TAG_BYTES as u64
    }

    /// The key exists only while `work` runs.
    pub fn with_segment_key<T>(
        &self,
        (segment, salt): (u64, u64),
        work: impl FnOnce(&SegmentKey) -> T,
    ) -> T {
        leaving_no_trace(|| {
            let (mut key, [segment, salt]) = ([0; 32], [segment, salt].map(u64::to_le_bytes));
            derive(&self.master, &[b"rackfs segment", &segment, &salt], &mut key);
            let key = UnboundKey::new(&AES_256_GCM, &key).expect("the key has the right length");
            work(&SegmentKey(LessSafeKey::new(key)))
        })
    }
}

fn derive(master: &[u8; 32], purpose: &[&[u8]], key: &mut [u8]) {
    let source = Hkdf::<Sha256>::from_prk(master).expect("it is as long as a hash");
    source.expand_multi_info(purpose, key).expect("keys are short");
}

impl SegmentKey {
    /// Encrypts a frame in place, and fills in the nonce before it and the tag after it. The nonce
    /// is random, since any counter would repeat after a restore.
    pub fn seal(&self, place: [u8; 16], sealed: &mut [u8]) -> KeyResult<()> {
        let (nonce, rest) = sealed.split_at_mut(NONCE_BYTES);
        let (body, tag) = rest.split_at_mut(rest.len() - TAG_BYTES);
        let fresh = random()?;
        nonce.copy_from_slice(&fresh);
        let made = self.0.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(fresh),
            Aad::from(place),
            body,
        );
        tag.copy_from_slice(made.expect("frames are short").as_ref());
        Ok(())
    }

    /// Decrypts `body` in place. `None` unless it was sealed for this place.
    pub fn open(
        &self,
        place: [u8; 16],
        (nonce, tag): ([u8; NONCE_BYTES], [u8; TAG_BYTES]),
        body: &mut [u8],
    ) -> Option<()> {
        let (nonce, place) = (Nonce::assume_unique_for_key(nonce), Aad::from(place));
        self.0.open_in_place_separate_tag(nonce, place, tag.into(), body, 0..).ok().map(drop)
    }
}

#[test]
fn hidden_text_comes_back_only_whole_and_in_its_place() {
    let keys = Keys::new(blank_key());
    for text in [&b""[..], b"\x80", b"a\x80\0", &[0; 15], &[7; 16], &[0x80; 255]] {
        let hidden = keys.hide(&[b"here"], text);
        assert_eq!(hidden.len() as u64, Keys::hidden_length(text.len() as u64));
        assert_eq!(keys.reveal(&[b"here"], &hidden).unwrap(), text);
        assert_eq!(keys.reveal(&[b"there"], &hidden), None);
        assert!((0..hidden.len()).all(|end| keys.reveal(&[b"here"], &hidden[..end]).is_none()));
    }
}
