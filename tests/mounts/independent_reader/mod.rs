//! Reads a file from a healthy pool's nodes by `docs/format.md` alone, with none of rackfs's code.

mod frames;
mod keys;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use bytes::Buf;
use crc_fast::crc32_iscsi as crc32c;
use frames::Framing;
use keys::Master;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

fn number(bytes: &mut &[u8]) -> u64 {
    match bytes.get_u8() {
        251 => bytes.get_u16_le().into(),
        252 => bytes.get_u32_le().into(),
        253 => bytes.get_u64_le(),
        small => small.into(),
    }
}

fn list<T>(bytes: &mut &[u8], mut item: impl FnMut(&mut &[u8]) -> T) -> Vec<T> {
    (0..number(bytes)).map(|_| item(bytes)).collect()
}

fn runs(bytes: &mut &[u8]) -> Vec<usize> {
    let runs = list(bytes, |bytes| [number(bytes), number(bytes)].map(|one| one as usize));
    runs.iter().flat_map(|&[count, value]| vec![value; count]).collect()
}

fn byte_string(bytes: &mut &[u8]) -> Vec<u8> {
    list(bytes, |bytes| bytes.get_u8())
}

fn key(letter: u8, number: u64) -> Vec<u8> {
    let digits: Vec<u8> = number.to_be_bytes().into_iter().skip_while(|&byte| byte == 0).collect();
    [&[letter, digits.len() as u8], &digits[..]].concat()
}

/// The records whose keys are `prefix` and one more number, with that number.
fn under<'a>(records: &'a Records, prefix: &[u8]) -> Vec<(usize, &'a [u8])> {
    let last_number = |key: &[u8]| {
        let digits = &key.strip_prefix(prefix)?[1..];
        Some(digits.iter().fold(0, |high, &low| high << 8 | usize::from(low)))
    };
    records.iter().filter_map(|(key, value)| Some((last_number(key)?, &value[..]))).collect()
}

fn pool_id(label: &[u8]) -> u64 {
    let (covered, checksum) = label.split_last_chunk().unwrap();
    assert_eq!(crc32c(covered).to_le_bytes(), *checksum);
    let body = &mut covered.strip_prefix(b"rackfs").unwrap();
    assert!((1..=2).contains(&body.get_u16_le()), "the version");
    number(body)
}

fn replay(pool: u64, mut journal: &[u8]) -> Records {
    let mut records = Records::new();
    while !journal.is_empty() && !journal.starts_with(&[0xff; 4]) {
        let length = (&journal[..4]).get_u32_le() as usize;
        let frame = journal.split_off(..22 + length + 4).unwrap();
        assert_eq!(journal.get_u32_le(), crc32c(frame) ^ crc32c(&pool.to_le_bytes()));
        let claimant = [None, Some(0), Some(8)][usize::from(frame[4])].expect("the version");
        let mut changes = &frame[22 + claimant..22 + length];
        while !changes.is_empty() {
            let key = byte_string(&mut changes);
            match changes.get_u8() {
                0 => records.remove(&key),
                _ => records.insert(key, byte_string(&mut changes)),
            };
        }
    }
    records
}

/// The rows of a shard, from the definitions in `docs/codes.md`, for racks of one size.
fn rows(code: u64, racks: &[u64], parity: u64, helper_racks: u64) -> usize {
    let data_racks = racks.len() as u64 - parity.div_ceil(racks[0]);
    let split = (helper_racks - data_racks + 1) as usize;
    let primes = [3, 5, 7, 11].into_iter().filter(|&prime| prime > racks[0] as usize);
    match code {
        3 => split * primes.take(racks.len()).product::<usize>(),
        _ => split.pow(racks.len() as u32),
    }
}

/// For a pool that has its nodes inside it.
pub struct Reader<'a> {
    directory: &'a Path,
    pool: u64,
    records: Records,
    master: Option<Master>,
}

impl<'a> Reader<'a> {
    pub fn open(directory: &'a Path, secret: Option<&[u8]>) -> Self {
        let pool = pool_id(&fs::read(directory.join("rack0/node0/label")).unwrap());
        let mut reader = Self { directory, pool, records: Records::new(), master: None };
        reader.records = replay(pool, &reader.file((0, 0), "journal"));
        reader.master = secret.map(|secret| Master::open(&reader.records, secret));
        reader
    }

    pub fn wrapped_keys(directory: &'a Path) -> Vec<Vec<u8>> {
        keys::slots(&Self::open(directory, None).records).into_iter().map(|slot| slot.2).collect()
    }

    /// Reads a file in the root directory, as it is or as a snapshot has it.
    pub fn read(&self, snapshot: Option<&str>, name: &str) -> Vec<u8> {
        let records = snapshot.map_or(self.records.clone(), |name| as_of(&self.records, name));
        let (root, name) = (key(b'n', 1), name.as_bytes());
        let name = self.master.as_ref().map_or(name.into(), |master| master.hide(&root, name));
        let ino = number(&mut &records[&[root, name].concat()][..]);
        let inode = &mut &records[&key(b'i', ino)][..];
        let [_kind, _mode, _uid, _gid, _links, size] = [(); 6].map(|()| number(inode));
        let mut contents = vec![0; size as usize];
        self.lay_extents(&records, ino, &mut contents);
        contents
    }

    fn lay_extents(&self, records: &Records, ino: u64, contents: &mut Vec<u8>) {
        for (end, mut extent) in under(records, &key(b'e', ino)) {
            let [epoch, count, offset, length] = [(); 4].map(|()| number(&mut extent));
            let id = epoch << 32 | count;
            let is_there = records.contains_key(&key(b's', id));
            let mut segment = if is_there { self.segment(records, id) } else { Vec::new() };
            self.lay_extents(records, 1 << 63 | id, &mut segment);
            let held = &segment[offset as usize..][..length as usize];
            contents.resize(end.max(contents.len()), 0);
            contents[end - held.len()..end].copy_from_slice(held);
        }
    }

    fn file(&self, (rack, node): (u64, u64), name: &str) -> Vec<u8> {
        let inner = format!("rack{rack}/node{node}/{:016x}-rack{rack}-node{node}", self.pool);
        fs::read(self.directory.join(inner).join(name)).unwrap()
    }

    fn segment(&self, records: &Records, id: u64) -> Vec<u8> {
        let layout = &mut &records[&key(b's', id)][..];
        let version = layout.get_u8();
        assert!((1..=2).contains(&version), "the version");
        let framing = (number(layout) == 1).then(|| Framing::parse(layout));
        let (code, racks) = (number(layout), list(layout, number));
        let (parity, helper_racks) = (number(layout), number(layout));
        let rows = rows(code, &racks, parity, helper_racks);
        let nodes = list(layout, |bytes| (number(bytes), number(bytes)));
        let size =
            |width: usize| (rows * (width + 4 * width.div_ceil(4096))).next_multiple_of(4096);
        let mut tags = Vec::new();
        let (name, salt, stripes): (_, _, Vec<(usize, Vec<u64>)>) = if version == 1 {
            let stripes = list(layout, |bytes| (number(bytes) as usize, list(bytes, number)));
            (format!("{id:016x}.shard"), Vec::new(), stripes)
        } else {
            let [_closed, salt, _keeps_surplus] = [(); 3].map(|()| number(layout));
            let (name, salt) = match salt {
                0 => (format!("{id:016x}.shard"), Vec::new()),
                _ => (format!("{id:016x}-{salt:016x}.shard"), salt.to_le_bytes().to_vec()),
            };
            let widths = runs(layout);
            let listed =
                if number(layout) == 0 { Ok(byte_string(layout)) } else { Err(number(layout)) };
            let _moves = number(layout);
            tags = list(layout, number);
            let listed = listed.unwrap_or_else(|checksum| {
                let mut file = self.file(nodes[0], &moved(&name, &tags, 0));
                let seal = file.split_off(widths.iter().copied().map(size).sum());
                let listed = seal.strip_suffix(b"rackfs shard\n").unwrap().to_vec();
                assert_eq!(u64::from(crc32c(&listed)), checksum);
                listed
            });
            let listed = &mut &listed[..];
            let digests =
                |width| (width, nodes.iter().map(|_| listed.get_u32_le().into()).collect());
            (name, salt, widths.into_iter().map(digests).collect())
        };

        let cipher = self.master.as_ref().map(|master| master.for_segment(id, &salt));
        let (mut bytes, mut start) = (Vec::new(), 0);
        for ((width, digests), stripe) in stripes.into_iter().zip(0_u32..) {
            let (size, mut data) = (size(width), Vec::new());
            for (&node, shard) in nodes[..nodes.len() - parity as usize].iter().zip(0_u16..) {
                let file = self.file(node, &moved(&name, &tags, shard));
                let (payload, mut checksums) = file[start..start + size].split_at(rows * width);
                assert_eq!(u64::from(crc32c(checksums)), digests[usize::from(shard)]);
                let ids = [self.pool.to_le_bytes(), id.to_le_bytes()].concat();
                let seed = crc32c(
                    &[&ids[..], &stripe.to_le_bytes(), &shard.to_le_bytes(), &salt].concat(),
                );
                for (block, index) in
                    payload.chunks(width).flat_map(|row| row.chunks(4096)).zip(0..)
                {
                    assert_eq!(checksums.get_u32_le(), crc32c(block) ^ seed.wrapping_add(index));
                }
                data.extend(payload);
            }
            match &framing {
                Some(framing) => {
                    framing.unpack(stripe as usize, &data, cipher.as_ref(), &mut bytes)
                }
                None => bytes.extend(data),
            }
            start += size;
        }
        for (end, tail) in under(records, &key(b't', id)) {
            let open = |cipher| frames::open(cipher, end + 28 - tail.len()..end, tail);
            let tail = cipher.as_ref().map_or(tail.into(), open);
            bytes.resize(end - tail.len(), 0);
            bytes.extend(tail);
        }
        bytes
    }
}

/// The name of a shard's file, given the one that it was written with.
fn moved(name: &str, tags: &[u64], shard: u16) -> String {
    let Some(tag) = tags.iter().find(|&tag| tag & 0xff == u64::from(shard)) else {
        return name.into();
    };
    let salt = if name.contains('-') { "" } else { "-0000000000000000" };
    name.replace(".shard", &format!("{salt}-{tag:08x}.shard"))
}

/// The records as a snapshot has them.
fn as_of(records: &Records, snapshot: &str) -> Records {
    let wanted = number(&mut &records[&[b"V", snapshot.as_bytes()].concat()][..]);
    let mut then = records.clone();
    for (version, value) in records.iter().rev().filter(|(key, _)| b"EILNPX".contains(&key[0])) {
        let (escaped, mut snapshot) = version.split_at(version.len() - 4);
        let (head, rest) = escaped[..escaped.len() - 2].split_at(2 + usize::from(escaped[1]));
        let mut key = head.to_vec();
        key[0].make_ascii_lowercase();
        key.extend((0..rest.len()).filter(|&at| at == 0 || rest[at - 1] != 0).map(|at| rest[at]));
        match value[0] {
            _ if u64::from(snapshot.get_u32()) < wanted => None,
            0 => then.remove(&key),
            _ => then.insert(key, value[1..].into()),
        };
    }
    then
}

pub fn read_file(directory: &Path, name: &str) -> Vec<u8> {
    Reader::open(directory, None).read(None, name)
}
