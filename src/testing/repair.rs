//! A repair needs nothing but the host rack's own shards and the sums that are counted.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use super::disk::Condition;
use super::rig::{Rig, SMALL_DISK_BYTES, add_file, default_shape};
use crate::code::{Code, NodeSet};
use crate::rack::local::Disk;
use crate::rack::repair::{Goal, Outcome, RepairJob, Traffic};
use crate::rack::{
    Address, Chunk, ChunkWrite, Durability, Epoch, JournalSlice, JournalWrite, Label, Patch,
    Pending, PoolId, Probe, Promise, Rack, Racks, Sealing, ShardName, Stamp, Stripe, Verdict,
};

#[test]
fn the_host_needs_only_its_own_rack_and_sums_of_half_the_rows() {
    (0..12).for_each(repair_in_isolation);
}

fn repair_in_isolation(target: usize) {
    let mut rig = Rig::new(0, default_shape(), SMALL_DISK_BYTES);
    let fs = rig.create();
    add_file(&fs, "file", &mut Rng::with_seed(0), 200_000);
    let known = fs.meta.read(|map| map.segments(None, 1)).unwrap().remove(0);
    let stripe = fs.store.health(&fs.store.adopt(known.id, &known.layout))[0].stripe;
    let (roster, targets) = (fs.pool.roster(), NodeSet::single(target));
    let crate::store::Digests::Listed(listed) = &known.layout.digests else { panic!("settled") };
    let digests = vec![u32::from_le_bytes(listed.as_chunks().0[target])];
    let job = Arc::new(RepairJob {
        shape: rig.shape.clone(),
        stripe,
        addresses: known.layout.nodes.iter().map(|&node| roster.address(node)).collect(),
        read_digests: Vec::new(),
        vouched_for: NodeSet::default(),
        targets,
        tags: Vec::new(),
        unavailable: targets,
        columns: 0..stripe.width,
        goal: Goal::WriteBack {
            epoch: fs.pool.epoch().unwrap(),
            digests,
            durability: Durability::Now,
        },
    });
    let rack_of = |shard: usize| usize::from(job.addresses[shard].slot.rack);
    let disk_of =
        |shard| &rig.disks[3 * rack_of(shard) + usize::from(job.addresses[shard].slot.position)];

    let whole = disk_of(target).lock().image();
    let (name, original) = whole.iter().find(|(name, _)| name.ends_with(".shard")).unwrap();
    disk_of(target)
        .lock()
        .restore(whole.clone().into_iter().filter(|file| file.0 != *name).collect());

    // Each helper works alone, on disks that fail outside half of their rows, and is then gone.
    let plan = Code::shared(&rig.shape).plan(targets, targets).unwrap();
    let (mut racks, mut sent_bytes) = (roster.racks.to_vec(), 0);
    for &helper in plan.helper_racks() {
        let shards = rig.shape.nodes_of(helper);
        let rows = &plan.reads(helper)[0].rows;
        assert_eq!(2 * rows.len(), stripe.rows);
        let here = &roster.racks[rack_of(shards.start)];
        for shard in shards.clone() {
            let rows = rows.clone();
            disk_of(shard).lock().read_guard =
                Some(Arc::new(move |_, range| is_within(stripe, &rows, range)));
            let everything = here.verify(job.addresses[shard], stripe.chunk(shard));
            assert!(everything.wait().is_err(), "the other rows can be read");
        }
        let absent: Arc<dyn Rack> = Arc::new(OnlySums(Bytes::new()));
        let mut alone = vec![absent; racks.len()];
        alone[rack_of(shards.start)] = Arc::clone(here);
        let sums =
            here.sums(Arc::clone(&job), helper, alone.into()).wait().unwrap().result.unwrap();
        sent_bytes += sums.len();
        racks[rack_of(shards.start)] = Arc::new(OnlySums(sums));
        shards.for_each(|shard| disk_of(shard).lock().condition = Condition::Dead);
    }

    let host = Arc::clone(&racks[rack_of(target)]);
    let Outcome { traffic, result } = host.repair(Arc::clone(&job), racks.into()).wait().unwrap();
    result.unwrap();
    let rebuilt = disk_of(target).lock().image()[name].clone().unwrap();
    assert!(rebuilt == original.as_ref().unwrap()[..stripe.file_end() as usize]);
    assert_eq!(traffic.inter_rack_bytes, sent_bytes as u64);
    assert_eq!(2 * sent_bytes, 3 * stripe.payload_bytes());
}

/// Whether a read of the first chunk of a shard touches only `rows`, or else only checksums.
fn is_within(stripe: Stripe, rows: &[usize], range: Range<u64>) -> bool {
    let (first, last) =
        (range.start as usize / stripe.width, (range.end - 1) as usize / stripe.width);
    first >= stripe.rows || (first..=last).all(|row| rows.contains(&row))
}

/// A rack of which nothing is left but the sums that it sent.
struct OnlySums(Bytes);

macro_rules! forbid {
    ($($call:ident($($argument:ty),*) -> $answer:ty;)*) => {
        $(fn $call(&self, $(_: $argument),*) -> $answer {
            panic!("the repair called `{}` on another rack", stringify!($call))
        })*
    };
}

impl Rack for OnlySums {
    fn sums(&self, _: Arc<RepairJob>, _: usize, _: Racks) -> Pending<Outcome> {
        Pending::ready(Ok(Outcome { traffic: Traffic::default(), result: Ok(self.0.clone()) }))
    }

    forbid! {
        probe(u16, PoolId, bool) -> Pending<Probe>;
        losses() -> Pending<Vec<u64>>;
        label(u16, Label) -> Pending<()>;
        promise(Address, Promise) -> Pending<()>;
        stamp(Address, Option<Stamp>, Stamp) -> Pending<()>;
        forget_history(Address, Stamp) -> Pending<()>;
        reserve(Address, u64) -> Pending<()>;
        write(Address, Epoch, ChunkWrite) -> Pending<()>;
        sync(Address, Epoch, ShardName, Vec<u64>) -> Pending<()>;
        read(Address, Chunk, Vec<Range<usize>>) -> Pending<Bytes>;
        verify(Address, Chunk) -> Pending<()>;
        examine(Address, Chunk, u32) -> Pending<Verdict>;
        patch(Address, Epoch, Patch) -> Pending<()>;
        seal(Address, Epoch, Sealing) -> Pending<()>;
        read_seal(Address, ShardName, std::ops::Range<u64>) -> Pending<Bytes>;
        lengths(Address, Vec<ShardName>) -> Pending<Vec<Option<u64>>>;
        list(Address) -> Pending<Vec<ShardName>>;
        remove(Address, Epoch, Vec<ShardName>) -> Pending<()>;
        read_journal(Address, u64, usize) -> Pending<JournalSlice>;
        digest_journal(Address, u64, usize) -> Pending<u64>;
        write_journal(Address, Epoch, JournalWrite) -> Pending<()>;
        repair(Arc<RepairJob>, Racks) -> Pending<Outcome>;
        unlabel(Address) -> Pending<()>;
        with_disk(u16, Option<Arc<dyn Disk>>) -> Option<Arc<dyn Rack>>;
    }
}
