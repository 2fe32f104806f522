//! Makes a pool of the default shape large, with sparse shards that can be counted but not read.
//!
//! Usage: inflate POOL INODE SEGMENTS FORMAT
//!
//! It gives the inode that many segments, by a commit as `docs/format.md` describes it. Their
//! summaries are left to the next mount, which makes them as it does for format 1.

use std::fs::{self, File};
use std::io::Result;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

const SEAL: &[u8] = b"rackfs shard\n";
const SEGMENTS_PER_FRAME: usize = 1000;

fn number(value: u64) -> Vec<u8> {
    match value {
        ..251 => vec![value as u8],
        251..0x1_0000 => [&[251], &value.to_le_bytes()[..2]].concat(),
        0x1_0000..0x1_0000_0000 => [&[252], &value.to_le_bytes()[..4]].concat(),
        _ => [&[253], &value.to_le_bytes()[..]].concat(),
    }
}

fn numbers(values: &[u64]) -> Vec<u8> {
    values.iter().copied().flat_map(number).collect()
}

fn key(table: u8, parts: &[u64]) -> Vec<u8> {
    let part = |part: &u64| {
        let digits = &part.to_be_bytes()[part.leading_zeros() as usize / 8..];
        [&[digits.len() as u8], digits].concat()
    };
    [table].into_iter().chain(parts.iter().flat_map(part)).collect()
}

fn change(key: &[u8], value: Option<&[u8]>) -> Vec<u8> {
    let counted = |bytes: &[u8]| [&number(bytes.len() as u64), bytes].concat();
    [counted(key), value.map_or(vec![0], |value| [vec![1], counted(value)].concat())].concat()
}

fn crc32c(bytes: &[u8]) -> u32 {
    let step = |crc: u32, _| (crc >> 1) ^ (0x82f6_3b78 * (crc & 1));
    let table: Vec<u32> = (0..256).map(|byte| (0..8).fold(byte, step)).collect();
    !bytes.iter().fold(!0, |crc, &byte| table[usize::from(crc as u8 ^ byte)] ^ (crc >> 8))
}

/// A segment's layout, how many bytes it holds, and where its seal's last words are.
fn segment(format: u64) -> (Vec<u8>, u64, u64) {
    // In format 2, as on 16 TB disks behind a gigabit link: each second's commit ends a stripe early.
    let runs = if format == 1 {
        vec![[16, 65536]]
    } else {
        [[12, 65536], [1, 49152], [1, 2000]].repeat(5)
    };
    let widths: Vec<u64> =
        runs.iter().flat_map(|&[count, width]| vec![width; count as usize]).collect();
    let chunk = |width: &u64| (16 * (width + 4 * width.div_ceil(4096))).next_multiple_of(4096);
    let mut layout = vec![format, 0, 0, 4, 3, 3, 3, 3, 4, 3, 12];
    layout.extend((0..12).flat_map(|node| [node / 3, node % 3]));
    let (digest, mut length) = (u64::from(u32::MAX), widths.iter().map(chunk).sum());
    if format == 1 {
        layout.push(16);
        layout.extend(widths.iter().flat_map(|&width| [&[width, 12], &[digest; 12][..]].concat()));
        layout.push(1);
    } else {
        layout.extend([1, u64::MAX, 0, runs.len() as u64]);
        layout.extend(runs.concat().into_iter().chain([1, digest, 0, 0]));
        length += 48 * widths.len() as u64;
    }
    (numbers(&layout), 128 * widths.iter().sum::<u64>(), length)
}

fn main() -> Result<()> {
    // `cargo bench` and `cargo test` pass no pool.
    let [_, pool, rest @ ..] = &std::env::args().collect::<Vec<_>>()[..] else { return Ok(()) };
    let parsed: Vec<u64> = rest.iter().filter_map(|text| text.parse().ok()).collect();
    let [ino, count, format] = parsed[..] else { return Ok(()) };
    let mut nodes: Vec<PathBuf> = Vec::new();
    for node in 0..12 {
        let entries = fs::read_dir(format!("{pool}/rack{}/node{}", node / 3, node % 3))?;
        nodes.extend(entries.flatten().map(|entry| entry.path()).filter(|path| path.is_dir()));
    }
    let name = nodes[0].file_name().and_then(|name| name.to_str()).expect("a node's directory");
    let pool_id = u64::from_str_radix(&name[..16], 16).expect("the pool's id");
    let mut journal = fs::read(nodes[0].join("journal"))?;
    let marked = &journal[..journal.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    if marked.ends_with(b"end\n") {
        journal.truncate(marked.len() - 16);
    }
    let field = |at: usize, size: usize| {
        journal[at..at + size].iter().rev().fold(0, |high, &low| high << 8 | u64::from(low))
    };
    let last = journal.len() - 30 - field(journal.len() - 8, 4) as usize;
    let (epoch, sequence, claimant) =
        (field(last + 6, 4), field(last + 10, 8), field(last + 22, 8));

    let (layout, bytes, seal_at) = segment(format);
    let ids: Vec<u64> = (1000..1000 + count).map(|number| epoch << 32 | number).collect();
    let (mut frames, parts) = (Vec::new(), ids.chunks(SEGMENTS_PER_FRAME).len());
    for (part, ids) in ids.chunks(SEGMENTS_PER_FRAME).enumerate() {
        let mut body = [claimant.to_le_bytes().to_vec(), change(b"ksummarised", None)].concat();
        for &id in ids {
            let (place, end) = (id as u32, u64::from(id as u32 - 999) * bytes);
            body.extend(change(&key(b's', &[id]), Some(&layout)));
            body.extend(change(&key(b'u', &[id]), Some(&number(bytes))));
            body.extend(change(&key(b'r', &[id, ino, end]), Some(&[])));
            body.extend(change(
                &key(b'e', &[ino, end]),
                Some(&numbers(&[epoch, place.into(), 0, bytes])),
            ));
        }
        let length = (body.len() as u32).to_le_bytes();
        let head = [
            &(epoch as u32).to_le_bytes()[..],
            &(sequence + 1).to_le_bytes(),
            &(part as u32).to_le_bytes(),
        ]
        .concat();
        let frame =
            [&length[..], &[2, u8::from(part + 1 == parts)], &head, &body, &length].concat();
        frames.extend(&frame);
        frames.extend((crc32c(&frame) ^ crc32c(&pool_id.to_le_bytes())).to_le_bytes());
    }
    let salt = if format == 1 { "" } else { "-ffffffffffffffff" };
    for node in &nodes {
        fs::write(node.join("journal"), [&journal[..], &frames].concat())?;
        let shard = |id: &u64| node.join(format!("{id:016x}{salt}.shard"));
        // ext4 allows a file no more names than this.
        for ids in ids.chunks(60_000) {
            File::create_new(shard(&ids[0]))?.write_all_at(SEAL, seal_at)?;
            ids[1..].iter().try_for_each(|id| fs::hard_link(shard(&ids[0]), shard(id)))?;
        }
    }
    Ok(())
}
