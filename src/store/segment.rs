//! A segment as the store knows it: its durable stripes, and which of their chunks are missing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::census::{Census, Gap};
use super::damage::StripeState;
use super::frames::{Framing, Load};
use super::layout::{DIGEST_BYTES, Digests, Layout, Place, Transform};
use crate::code::{Code, NodeSet, Shape};
use crate::pool::{Member, NodeState, Roster};
use crate::rack::{Chunk, FORMAT_VERSION, NodeId, SEAL, Salt, SegmentId, ShardName, Stripe, Tag};

pub(crate) struct Segment {
    pub id: SegmentId,
    salt: Salt,
    pub(super) code: Arc<Code>,
    pub(super) framing: Option<Framing>,
    /// Each shard's, as of so many [`Layout::moves`]. They change only while `gate` is held alone.
    places: RwLock<(u64, Arc<[Place]>)>,
    /// Repairs share this. Whatever judges or deletes whole shard files holds it alone, so that
    /// no repair lands between its look and its conclusion.
    pub(super) gate: RwLock<()>,
    pub(super) state: Mutex<State>,
    census: Arc<Census>,
    is_marred: AtomicBool,
}

pub(super) struct State {
    pub stripes: Vec<StripeState>,
    pub closed: bool,
    pub sealed: NodeSet,
    /// The CRC32C of the digests, while they are yet to be fetched from a seal.
    pub digests_to_fetch: Option<u32>,
    /// Whether every node has been asked for them in vain.
    pub are_digests_lost: bool,
    /// As in its [`Layout`].
    pub keeps_surplus: bool,
    /// For each shard, how far its file goes on past the last stripe, where that is to be kept.
    /// `None` if no file has been seen.
    pub surplus: Vec<Option<u64>>,
    /// For each shard, the generation of its node for which `missing` is known to be right.
    pub checked: Vec<u64>,
}

/// The stripe that holds some byte.
pub(super) struct Located {
    pub segment: Arc<Segment>,
    pub stripe: Stripe,
    /// All that it holds of the segment.
    pub held: Range<u64>,
    pub load: Load,
}

/// No member has this generation.
pub(super) const UNCHECKED: u64 = 0;

impl Segment {
    pub(super) fn new(
        name: ShardName,
        shape: &Shape,
        framing: Option<Framing>,
        (moves, places): (u64, Vec<Place>),
        census: Arc<Census>,
    ) -> Self {
        let state = State {
            stripes: Vec::new(),
            closed: false,
            sealed: NodeSet::default(),
            digests_to_fetch: None,
            are_digests_lost: false,
            keeps_surplus: false,
            surplus: vec![None; shape.nodes()],
            checked: vec![UNCHECKED; shape.nodes()],
        };
        Self {
            id: name.segment,
            salt: name.salt,
            code: Code::shared(shape),
            framing,
            places: RwLock::new((moves, places.into())),
            gate: RwLock::default(),
            state: Mutex::new(state),
            census,
            is_marred: AtomicBool::new(false),
        }
    }

    pub(super) fn shape(&self) -> &Shape {
        self.code.shape()
    }

    /// How many data bytes each byte of a stripe's width holds.
    pub(super) fn column_bytes(&self) -> usize {
        self.shape().rows() * self.shape().data_nodes()
    }

    pub(super) fn all_shards(&self) -> NodeSet {
        NodeSet::all(self.shape().nodes())
    }

    pub fn places(&self) -> Arc<[Place]> {
        Arc::clone(&self.places.read().1)
    }

    /// That of its files where they were written.
    pub(super) fn first_name(&self) -> ShardName {
        ShardName { segment: self.id, salt: self.salt, tag: Tag::NONE }
    }

    pub(super) fn shard_name(&self, shard: usize) -> ShardName {
        ShardName { tag: self.places()[shard].tag, ..self.first_name() }
    }

    /// The digests that reads must check. A salt makes that needless, and then a bad checksum
    /// costs only its own block.
    pub(super) fn read_digests(&self, stripe: Stripe) -> Vec<u32> {
        let digests = || self.with(stripe, |known| known.digests.clone());
        (self.salt == Salt::NONE).then(digests).flatten().unwrap_or_default()
    }

    pub fn node(&self, shard: usize) -> NodeId {
        self.places.read().1[shard].node
    }

    pub(super) fn digest(&self, stripe: Stripe, shard: usize) -> Option<u32> {
        self.with(stripe, |known| known.digests.get(shard).copied())?
    }

    /// A chunk as it is to be read.
    pub(super) fn chunk(&self, stripe: Stripe, shard: usize) -> Chunk {
        Chunk {
            digest: self.read_digests(stripe).get(shard).copied(),
            ..self.bare_chunk(stripe, shard)
        }
    }

    /// The same with no digest to check.
    pub(super) fn bare_chunk(&self, stripe: Stripe, shard: usize) -> Chunk {
        Chunk { tag: self.places()[shard].tag, ..stripe.chunk(shard) }
    }

    /// That of a segment that is being written, and so has not moved.
    pub(super) fn layout(&self) -> Layout {
        let state = self.state.lock();
        Layout {
            version: FORMAT_VERSION as u8,
            transform: self.framing.map_or(Transform::Plain, |framing| Transform::Framed {
                framing,
                loads: state.stripes.iter().map(|known| known.load.to_bits()).collect(),
            }),
            shape: self.shape().clone(),
            nodes: self.places().iter().map(|place| place.node).collect(),
            closed: state.closed,
            salt: self.salt,
            keeps_surplus: state.keeps_surplus,
            widths: state.stripes.iter().map(|known| known.stripe.width as u32).collect(),
            digests: Digests::Listed(state.listed_digests()),
            moves: 0,
            tags: Vec::new(),
        }
    }

    pub(super) fn catch_up(&self, layout: &Layout) {
        if layout.moves > self.places.read().0 && layout.shape == *self.shape() {
            self.follow_moves(layout);
        }
        let mut state = self.state.lock();
        let known = state.stripes.len();
        // Only a damaged record can differ from the view in its framing.
        let stripes = layout.geometry(self.id).zip(layout.loads());
        for stripe in stripes.skip(known).filter(|_| layout.framing() == self.framing) {
            self.push(&mut state, stripe, Vec::new(), NodeSet::default());
        }
        match &layout.digests {
            _ if state.stripes.len() == known => {}
            Digests::Listed(listed) => state.set_digests(listed),
            Digests::InSeals(checksum) => state.digests_to_fetch = Some(*checksum),
        }
        if layout.closed && (!state.closed || state.keeps_surplus != layout.keeps_surplus) {
            (state.closed, state.keeps_surplus) = (true, layout.keeps_surplus);
            state.checked.fill(UNCHECKED);
        }
    }

    /// A shard was whole when it arrived in its new place.
    fn follow_moves(&self, layout: &Layout) {
        let (_alone, mut state, new) = (self.gate.write(), self.state.lock(), layout.places());
        let mut places = self.places.write();
        if layout.moves <= places.0 {
            return;
        }
        let moved: NodeSet =
            (0..new.len()).filter(|&shard| new[shard] != places.1[shard]).collect();
        *places = (layout.moves, new.into());
        drop(places);
        state.stripes.iter_mut().for_each(|known| known.set_present(moved));
        state.sealed = state.sealed - moved;
        moved
            .iter()
            .for_each(|shard| (state.checked[shard], state.surplus[shard]) = (UNCHECKED, None));
        self.report(&state);
    }

    /// Gives a new view what the census knows. That does not say which of its chunks a node
    /// lacks, so all count as missing until they have been checked.
    pub(super) fn recall(&self, layout: &Layout, roster: &Roster) {
        let (lacking, mut state) = (self.census.lacking(self.id), self.state.lock());
        for (shard, member) in self.members(roster) {
            if lacking.contains(&member.id()) {
                state.stripes.iter_mut().for_each(|known| known.missing.insert(shard));
            } else if layout.is_settled() && self.census.has_swept(member, self.id) {
                state.checked[shard] = member.generation;
                state.sealed.insert(shard);
            }
        }
    }

    /// Tells the census what it lacks. Whoever changes that other than by [`Self::with`] calls this.
    pub(super) fn report(&self, state: &State) {
        let mut lacking: Vec<(NodeSet, u64)> = Vec::new();
        for known in state.stripes.iter().filter(|known| !known.unhealed().is_empty()) {
            let (shards, bytes) = (known.unhealed(), known.stripe.payload_bytes() as u64);
            match lacking.iter_mut().find(|(same, _)| *same == shards) {
                Some((_, total)) => *total += bytes,
                None => lacking.push((shards, bytes)),
            }
        }
        let parity = self.shape().parity();
        let gap = |(shards, bytes): (NodeSet, u64)| {
            let mut nodes: Vec<_> = shards.iter().map(|shard| self.node(shard)).collect();
            nodes.sort_unstable();
            (Gap { nodes, parity }, bytes)
        };
        self.census.set(self.id, lacking.into_iter().map(gap).collect());
    }

    /// Whether it has a fault that no look at its files' lengths would find again, and that no
    /// repair can put right.
    pub(super) fn is_marred(&self) -> bool {
        self.is_marred.load(Relaxed)
    }

    pub(super) fn set_marred(&self) {
        self.is_marred.store(true, Relaxed);
    }

    /// Where in each shard file the digests of its seal are. Format 1's seals have none.
    pub(super) fn place_of_digests(&self, state: &State) -> Range<u64> {
        let start = state.stripes.last().map_or(0, |last| last.stripe.file_end());
        let chunks =
            if self.salt == Salt::NONE { 0 } else { state.stripes.len() * self.shape().nodes() };
        start..start + (chunks * DIGEST_BYTES) as u64
    }

    pub(super) fn sealed_length(&self, state: &State) -> u64 {
        self.place_of_digests(state).end + SEAL.len() as u64
    }

    pub(super) fn push(
        &self,
        state: &mut State,
        (stripe, load): (Stripe, Load),
        digests: Vec<u32>,
        unwritten: NodeSet,
    ) {
        let start = state.stripes.last().map_or(0, StripeState::end);
        state.stripes.push(StripeState {
            stripe,
            start,
            load,
            index: None,
            digests,
            missing: unwritten,
            corrupt: NodeSet::default(),
            unwritten,
            unsynced: NodeSet::default(),
            damage: BTreeMap::new(),
            wrong_parity: NodeSet::default(),
        });
    }

    pub(super) fn locate(self: &Arc<Self>, offset: u64) -> Option<Located> {
        let stripes = &self.state.lock().stripes;
        let known = stripes.get(stripes.partition_point(|known| known.end() <= offset))?;
        let (stripe, held, load) = (known.stripe, known.start..known.end(), known.load);
        Some(Located { segment: Arc::clone(self), stripe, held, load })
    }

    /// Waits for repairs in progress, and leaves later ones nothing to repair.
    pub(super) fn retire(&self) {
        let _alone = self.gate.write();
        self.state.lock().stripes.clear();
        self.census.forget(self.id);
    }

    /// Looks at or changes what is known of a stripe, unless the segment has been retired.
    pub(super) fn with<T>(
        &self,
        stripe: Stripe,
        visit: impl FnOnce(&mut StripeState) -> T,
    ) -> Option<T> {
        let mut state = self.state.lock();
        let known = state.stripes.get_mut(stripe.index as usize)?;
        let (before, result) = (known.unhealed(), visit(known));
        if known.unhealed() != before {
            self.report(&state);
        }
        Some(result)
    }

    pub(super) fn missing(&self, stripe: Stripe) -> NodeSet {
        self.with(stripe, |known| known.missing).unwrap_or_default()
    }

    pub(super) fn wrong_parity(&self, stripe: Stripe) -> NodeSet {
        self.with(stripe, |known| known.wrong_parity).unwrap_or_default()
    }

    /// The shards whose nodes pass `test`.
    pub(super) fn shards(&self, roster: &Roster, test: impl Fn(&Member) -> bool) -> NodeSet {
        self.members(roster).filter(|(_, member)| test(member)).map(|(shard, _)| shard).collect()
    }

    /// The shards whose nodes can be read, and have changed since they were last looked at.
    pub(super) fn unchecked(&self, roster: &Roster) -> NodeSet {
        let state = self.state.lock();
        let has_changed = |(shard, member): &(usize, &Member)| {
            member.is_readable() && state.checked[*shard] != member.generation
        };
        self.members(roster).filter(has_changed).map(|(shard, _)| shard).collect()
    }

    /// The shards whose nodes cannot be read.
    pub(super) fn down(&self, roster: &Roster) -> NodeSet {
        self.all_shards() - self.shards(roster, Member::is_readable)
    }

    /// Those of them that can be read as a last resort.
    pub(super) fn slow(&self, roster: &Roster) -> NodeSet {
        self.shards(roster, |member| member.state == NodeState::Slow)
    }

    pub(super) fn members<'a>(
        &self,
        roster: &'a Roster,
    ) -> impl Iterator<Item = (usize, &'a Member)> + use<'a> {
        let places = self.places();
        (0..places.len()).filter_map(move |shard| Some((shard, roster.get(places[shard].node)?)))
    }
}

impl State {
    pub fn listed_digests(&self) -> Bytes {
        let digests = self.stripes.iter().flat_map(|known| &known.digests);
        digests.flat_map(|digest| digest.to_le_bytes()).collect()
    }

    pub fn set_digests(&mut self, listed: &[u8]) {
        let lists = listed.as_chunks().0.chunks(self.checked.len());
        for (known, list) in self.stripes.iter_mut().zip(lists) {
            known.digests = list.iter().copied().map(u32::from_le_bytes).collect();
        }
        (self.digests_to_fetch, self.are_digests_lost) = (None, false);
    }
}
