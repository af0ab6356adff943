//! Which nodes hold which fragments: the paper's `copy(i, j, d, j')`.
//!
//! Neighbouring fragments that live on the same nodes form a *shard*. What is true of one
//! fragment's copies is true of its whole shard, so tallies, storage, healing and moves work by shard.

mod balance;
mod copy_set;
mod encoding;
pub(crate) mod planner;
mod shard;
mod spread;

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

pub use self::copy_set::{CopySet, ReplicaSet};
pub use self::shard::{Piece, Shard, Step};
use self::spread::Shape;
use crate::{DcId, Layout, NodeId, Policy, RelationId};

/// A relation never gives one `index` to two shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub relation: RelationId,
    pub index: u16,
}

/// A shard, as the sender of a request knows it. See [`Shard::stage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardAt {
    pub id: ShardId,
    pub stage: u32,
}

/// Where a relation's copies should be, and where they are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    dcs: Vec<DcId>,
    replicas: u8,
    fragments: u32,
    /// In the order of their fragments.
    shards: Vec<Shard>,
    /// How many indexes have been given out.
    indexes: u32,
    /// Read and write policies that requests must still meet, until every shard has been through a move.
    former_policies: Vec<(Policy, Policy)>,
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
        let mut runs: Vec<(u32, Vec<NodeId>)> = Vec::new();
        for fragment in 0..fragments {
            let in_each_dc = holders.iter().flat_map(|nodes| {
                nodes.iter().skip(fragment as usize).step_by(fragments as usize).copied()
            });
            let copies: Vec<NodeId> = in_each_dc.collect();
            if runs.last().is_none_or(|(_, before)| *before != copies) {
                runs.push((fragment, copies));
            }
        }
        Self::as_created(dcs, replicas, fragments, &runs)
    }

    /// From each shard's first fragment and its copies.
    fn as_created(
        dcs: Vec<DcId>,
        replicas: u8,
        fragments: u32,
        runs: &[(u32, Vec<NodeId>)],
    ) -> Self {
        let serving = ReplicaSet::regular(&dcs, replicas.into());
        let ends = runs.iter().skip(1).map(|(first, _)| *first).chain([fragments]);
        let shard = |(((first, copies), end), index): ((&(u32, Vec<NodeId>), u32), u16)| {
            Shard::new(index, *first..end, copies.clone(), serving.clone())
        };
        let shards = runs.iter().zip(ends).zip(0..).map(shard).collect();
        Self {
            dcs,
            replicas,
            fragments,
            shards,
            indexes: runs.len() as u32,
            former_policies: Vec::new(),
        }
    }

    /// The data centres that should hold it.
    pub fn dcs(&self) -> &[DcId] {
        &self.dcs
    }

    /// The copies that each data centre should have: the paper's δ.
    pub fn replicas(&self) -> u32 {
        self.replicas.into()
    }

    pub fn fragments(&self) -> u32 {
        self.fragments
    }

    /// The copies that any one shard has once no move is left. Their count is the paper's γ.
    pub fn wanted(&self) -> ReplicaSet {
        ReplicaSet::regular(&self.dcs, self.replicas.into())
    }

    pub fn shards(&self) -> &[Shard] {
        &self.shards
    }

    pub fn shard(&self, index: u16) -> Option<&Shard> {
        let as_created = self.shards.get(usize::from(index)).filter(|own| own.index == index);
        as_created.or_else(|| self.shards.iter().find(|own| own.index == index))
    }

    /// The nodes that hold a shard, or will.
    pub fn copies(&self, index: u16) -> &[NodeId] {
        self.shard(index).map_or(&[], Shard::copies)
    }

    pub fn fragment_of(&self, hash: u64) -> u32 {
        crate::key::fragment_of(hash, self.fragments)
    }

    /// The place in [`Placement::shards`] of the shard that has a hash.
    pub fn place_of(&self, hash: u64) -> usize {
        let fragment = self.fragment_of(hash);
        self.shards.partition_point(|shard| shard.fragments.start <= fragment) - 1
    }

    pub fn hashes_in(&self, fragments: &Range<u32>) -> RangeInclusive<u64> {
        let first = |fragment: u32| (u128::from(fragment) << 64).div_ceil(self.fragments.into());
        first(fragments.start) as u64..=(first(fragments.end) - 1) as u64
    }

    /// The latest stage of any shard.
    pub fn stage(&self) -> u32 {
        self.shards.iter().map(|shard| shard.stage).max().unwrap_or(0)
    }

    /// Whether a shard with this index exists, has existed, or is being split off.
    pub fn has_had(&self, index: u16) -> bool {
        u32::from(index) < self.indexes
    }

    /// Whether no shard moves, or is to move.
    pub fn is_settled(&self) -> bool {
        self.shards.iter().all(Shard::is_settled)
    }

    pub fn former_policies(&self) -> &[(Policy, Policy)] {
        &self.former_policies
    }

    pub(crate) fn leave_policies(&mut self, former: (Policy, Policy)) {
        self.former_policies.push(former);
        self.shards.iter_mut().for_each(Shard::demand_move);
    }

    fn review_policies(&mut self) {
        if self.is_settled() {
            self.former_policies.clear();
        }
    }

    /// `fragments` must be a multiple of the present number.
    pub(crate) fn want(&mut self, dcs: Vec<DcId>, replicas: u8, fragments: u32) {
        let factor = fragments / self.fragments;
        self.shards.iter_mut().for_each(|shard| shard.multiply_fragments(factor));
        (self.dcs, self.replicas, self.fragments) = (dcs, replicas, fragments);
    }

    /// Takes the shard at a place one step on. See [`Step`].
    pub(crate) fn advance(&mut self, place: usize, layout: &Layout, ordered: bool, stage: u32) {
        let shard = &mut self.shards[place];
        match shard.step {
            // An index is never used again, so a split that was often called off may find none.
            None if shard.plan.len() > 1
                && self.indexes as usize + shard.plan.len() > u16::MAX.into() => {}
            None if shard.plan.len() > 1 => {
                shard.begin_split(self.indexes, stage);
                self.indexes += shard.plan.len() as u32;
            }
            None => shard.begin_copy(layout, ordered, stage),
            Some(Step::Splitting(_)) => {
                let children = shard.children(stage);
                self.shards.splice(place..=place, children);
            }
            Some(Step::Copying(_)) if !ordered => shard.switch(stage),
            Some(Step::Copying(_)) => {
                shard.switch(stage);
                shard.settle(layout, stage);
            }
            Some(Step::Switched(_)) => shard.settle(layout, stage),
        }
        self.review_policies();
    }

    pub(crate) fn shards_mut(&mut self) -> &mut [Shard] {
        &mut self.shards
    }
}
