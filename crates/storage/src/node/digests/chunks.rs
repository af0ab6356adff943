//! A node's chunks in memory, in the order of their keys.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use bytes::Bytes;
use quorate_model::KeyRange;

use super::chunk::{Chunk, FINEST_RANK, rank};
use crate::node::keys::PREFIX_BYTES;
use crate::sort_key::SortKey;

/// What a chunk takes besides a long key, with the slack of the map and of the vector.
const CHUNK_BYTES: usize = 160;

/// Names a chunk in fewer bytes than its key. It is used again once the chunk has gone.
pub type Id = u32;

#[derive(Clone, Copy)]
struct Start {
    id: Id,
    rank: u8,
}

/// A chunk, with its first stored key.
#[derive(Clone, Copy)]
pub struct Placed<'a> {
    pub start: &'a SortKey,
    pub id: Id,
    pub rank: u8,
    pub sum: &'a Chunk,
}

#[derive(Default)]
pub struct Chunks {
    /// A shard that has any record has a chunk at its bare prefix.
    starts: BTreeMap<SortKey, Start>,
    sums: Vec<Chunk>,
    free: Vec<Id>,
    records: u64,
    /// Of the chunks that could be joined to those before them.
    joinable_bytes: usize,
}

fn joinable_bytes(start: &SortKey, rank: u8) -> usize {
    if rank == u8::MAX { 0 } else { CHUNK_BYTES + start.spilled_bytes() }
}

impl Chunks {
    pub fn restore(found: BTreeMap<Id, (Bytes, Chunk)>) -> Self {
        let ids = found.last_key_value().map_or(0, |(id, _)| id + 1);
        let free = (0..ids).filter(|id| !found.contains_key(id)).collect();
        let mut chunks =
            Self { sums: vec![Chunk::default(); ids as usize], free, ..Self::default() };
        found.into_iter().for_each(|(id, (start, sum))| chunks.place(id, &start, sum));
        chunks
    }

    pub fn records(&self) -> u64 {
        self.records
    }

    pub fn joinable_bytes(&self) -> usize {
        self.joinable_bytes
    }

    /// Roughly what they all take in memory.
    pub fn bytes(&self) -> usize {
        self.joinable_bytes.max(self.starts.len() * CHUNK_BYTES)
    }

    /// The lowest rank at which so many records could be cut within a budget.
    pub fn finest_rank_within(&self, bytes: usize) -> u8 {
        let fits = |rank: &u8| (self.records >> rank) as usize * CHUNK_BYTES <= bytes;
        (FINEST_RANK..64).find(fits).unwrap_or(64)
    }

    pub fn sum(&self, id: Id) -> Chunk {
        self.sums[id as usize]
    }

    pub fn set(&mut self, id: Id, sum: Chunk) {
        let before = std::mem::replace(&mut self.sums[id as usize], sum);
        self.records = self.records - before.records + sum.records;
    }

    pub fn insert(&mut self, start: &[u8], sum: Chunk) -> Id {
        let id = self.free.pop().unwrap_or_else(|| {
            self.sums.push(Chunk::default());
            self.sums.len() as Id - 1
        });
        self.place(id, start, sum);
        id
    }

    fn place(&mut self, id: Id, start: &[u8], sum: Chunk) {
        let (start, rank) = (SortKey::new(start), rank(start));
        self.joinable_bytes += joinable_bytes(&start, rank);
        self.starts.insert(start, Start { id, rank });
        self.set(id, sum);
    }

    pub fn remove(&mut self, start: &SortKey) -> Option<(Id, Chunk)> {
        let Start { id, rank } = self.starts.remove(start)?;
        let sum = self.sum(id);
        self.set(id, Chunk::default());
        self.free.push(id);
        self.joinable_bytes -= joinable_bytes(start, rank);
        Some((id, sum))
    }

    pub fn starting_at(&self, start: &[u8]) -> Option<Id> {
        self.starts.get(&SortKey::new(start)).map(|own| own.id)
    }

    /// The chunk that a stored key belongs to, unless its shard has none.
    pub fn holding(&self, key: &[u8]) -> Option<Id> {
        let (start, own) = self.starts.range(..=SortKey::new(key)).next_back()?;
        key.starts_with(&start.prefix::<PREFIX_BYTES>()).then_some(own.id)
    }

    pub fn start_after(&self, key: &[u8]) -> Option<Bytes> {
        let mut later = self.starts.range((Excluded(SortKey::new(key)), Unbounded));
        later.next().map(|(start, _)| start.to_bytes())
    }

    pub fn starting_in(
        &self,
        range: &KeyRange,
    ) -> impl DoubleEndedIterator<Item = Placed<'_>> + Clone + use<'_> {
        let end = range.end.as_ref().map(|end| SortKey::new(end.max(&range.start)));
        let bounds = (Included(SortKey::new(&range.start)), end.map_or(Unbounded, Excluded));
        self.starts.range(bounds).map(|(start, &Start { id, rank })| Placed {
            start,
            id,
            rank,
            sum: &self.sums[id as usize],
        })
    }
}
