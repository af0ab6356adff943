//! Which nodes hold which fragments: the paper's `copy(i, j, d, j')`.
//!
//! Neighbouring fragments that live on the same nodes form a *shard*. What is true of one
//! fragment's copies is true of its whole shard, so tallies, storage and healing work by shard.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use serde::{Deserialize, Serialize};

use crate::spread::Shape;
use crate::{DcId, Layout, NodeId, RelationId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub relation: RelationId,
    pub index: u16,
}

/// A set of one shard's copies, by their position in [`Placement::copies`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CopySet(pub u128);

impl CopySet {
    pub const NONE: Self = Self(0);

    pub fn only(copy: usize) -> Self {
        Self(1 << copy)
    }

    fn span(first: usize, count: usize) -> Self {
        Self(u128::MAX >> (128 - count) << first)
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, copy: usize) -> bool {
        self.0 >> copy & 1 == 1
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let copy = (!self.is_empty()).then(|| self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(copy)
        })
    }
}

impl BitOr for CopySet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for CopySet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for CopySet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for CopySet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<usize> for CopySet {
    fn from_iter<I: IntoIterator<Item = usize>>(copies: I) -> Self {
        copies.into_iter().fold(Self::NONE, |set, copy| set | Self::only(copy))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Shard {
    first_fragment: u32,
    copies: Vec<NodeId>,
}

/// It is computed once, when a relation is created, and stored with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    dcs: Vec<DcId>,
    replicas: u8,
    fragments: u32,
    shards: Vec<Shard>,
}

impl Placement {
    /// Shares the copies out evenly in each data centre. `turn` rotates the servers and the nodes, so
    /// that small relations don't all start on the first.
    pub(crate) fn even(
        layout: &Layout,
        dcs: Vec<DcId>,
        replicas: u8,
        fragments: u32,
        turn: u32,
    ) -> Self {
        let shape = Shape { replicas: replicas.into(), fragments, turn };
        let holders: Vec<Vec<NodeId>> = dcs.iter().map(|&dc| shape.holders(layout, dc)).collect();

        let mut shards: Vec<Shard> = Vec::new();
        for fragment in 0..fragments {
            let in_each_dc = holders.iter().flat_map(|nodes| {
                nodes.iter().skip(fragment as usize).step_by(fragments as usize).copied()
            });
            let copies: Vec<NodeId> = in_each_dc.collect();
            if shards.last().is_none_or(|shard| shard.copies != copies) {
                shards.push(Shard { first_fragment: fragment, copies });
            }
        }
        Self { dcs, replicas, fragments, shards }
    }

    pub fn dcs(&self) -> &[DcId] {
        &self.dcs
    }

    /// The copies in each data centre: the paper's δ.
    pub fn replicas(&self) -> u32 {
        self.replicas.into()
    }

    pub fn fragments(&self) -> u32 {
        self.fragments
    }

    pub fn shard_count(&self) -> u16 {
        self.shards.len() as u16
    }

    pub fn fragment_of(&self, hash: u64) -> u32 {
        ((u128::from(hash) * u128::from(self.fragments)) >> 64) as u32
    }

    pub fn shard_of(&self, fragment: u32) -> u16 {
        (self.shards.partition_point(|shard| shard.first_fragment <= fragment) - 1) as u16
    }

    pub fn fragments_in(&self, shard: u16) -> std::ops::Range<u32> {
        let next = self.shards.get(usize::from(shard) + 1);
        self.shards[usize::from(shard)].first_fragment
            ..next.map_or(self.fragments, |next| next.first_fragment)
    }

    /// The nodes that hold a shard, grouped by data centre.
    pub fn copies(&self, shard: u16) -> &[NodeId] {
        self.shards.get(usize::from(shard)).map_or(&[], |shard| &shard.copies)
    }

    /// All copies of any one shard. Their count is the paper's γ.
    pub fn all(&self) -> CopySet {
        CopySet::span(0, self.dcs.len() * usize::from(self.replicas))
    }

    /// The copies of any one shard that are in `dc`.
    pub fn within(&self, dc: DcId) -> CopySet {
        let replicas = usize::from(self.replicas);
        self.dcs
            .iter()
            .position(|&own| own == dc)
            .map_or(CopySet::NONE, |at| CopySet::span(at * replicas, replicas))
    }
}
