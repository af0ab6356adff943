//! One shard's copies, and the steps by which they change.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{CopySet, ReplicaSet};
use crate::{Layout, NodeId, limits};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub index: u16,
    pub fragments: Range<u32>,
    /// The version of the catalog in which it last took a step, or zero. Every request names the
    /// stage that it went by, and a node refuses one that is earlier than any it has stored.
    pub stage: u32,
    /// The index of the shard that it was split from, and the stage at which that began.
    pub parent: Option<(u16, u32)>,
    copies: Vec<NodeId>,
    /// For each copy, the stage from which it has been one.
    since: Vec<u32>,
    serving: ReplicaSet,
    pub step: Option<Step>,
    /// Where its fragments are to go. It is empty if they stay.
    pub plan: Vec<Piece>,
    demand: Option<Demand>,
}

/// A shard must go through a whole move, if only to where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Demand {
    Open,
    /// The move that is under way will do, unless it is called off or reversed.
    BeingMet,
}

/// Some fragments, and all the nodes that are to hold them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub fragments: Range<u32>,
    /// Sorted by data centre, and then by node.
    pub nodes: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    /// Each copy sorts its rows into shards with these indexes, one for each piece of the plan.
    Splitting(Vec<u16>),
    /// These are the new copies. Writes must meet their policy among them too.
    Copying(ReplicaSet),
    /// Reads have gone over to the new copies. These are the old ones, which writes still need.
    Switched(ReplicaSet),
}

impl Shard {
    pub(super) fn new(
        index: u16,
        fragments: Range<u32>,
        copies: Vec<NodeId>,
        serving: ReplicaSet,
    ) -> Self {
        let (since, plan) = (vec![0; copies.len()], Vec::new());
        Self {
            index,
            fragments,
            stage: 0,
            parent: None,
            copies,
            since,
            serving,
            step: None,
            plan,
            demand: None,
        }
    }

    /// During a move, these are the old ones and the new ones.
    pub fn copies(&self) -> &[NodeId] {
        &self.copies
    }

    pub fn all(&self) -> CopySet {
        CopySet::span(0, self.copies.len())
    }

    pub fn nodes(&self, copies: CopySet) -> impl Iterator<Item = NodeId> {
        copies.iter().map(|copy| self.copies[copy])
    }

    /// The copies that reads ask.
    pub fn serving(&self) -> &ReplicaSet {
        &self.serving
    }

    /// The other set of copies in a move.
    pub fn other(&self) -> Option<&ReplicaSet> {
        match &self.step {
            Some(Step::Copying(other) | Step::Switched(other)) => Some(other),
            Some(Step::Splitting(_)) | None => None,
        }
    }

    /// The serving copies, and in a move the other set too.
    pub fn sets(&self) -> impl Iterator<Item = &ReplicaSet> {
        [self.serving()].into_iter().chain(self.other())
    }

    /// The copies that should have all the rows. Newcomers and lost nodes are not among them.
    pub fn holders(&self, layout: &Layout) -> Vec<NodeId> {
        let copies = if self.is_copying() { self.serving.all() } else { self.all() };
        self.nodes(copies).filter(|&node| layout.contains(node)).collect()
    }

    /// The stage from which a node has been a copy, if it is one.
    pub fn since(&self, node: NodeId) -> Option<u32> {
        self.copies.iter().position(|&own| own == node).map(|copy| self.since[copy])
    }

    pub fn is_copying(&self) -> bool {
        matches!(self.step, Some(Step::Copying(_)))
    }

    /// Whether a node has yet to get its rows.
    pub fn is_newcomer(&self, node: NodeId) -> bool {
        self.is_copying() && self.since(node) == Some(self.stage)
    }

    /// Whether a node is among the new copies while they copy, even if it is an old one too.
    pub fn is_target(&self, node: NodeId) -> bool {
        matches!(&self.step, Some(Step::Copying(new)) if self.nodes(new.all()).any(|own| own == node))
    }

    pub fn is_settled(&self) -> bool {
        self.step.is_none() && self.plan.is_empty()
    }

    /// Where its fragments will be once the plan has been carried out.
    pub fn destination(&self) -> Vec<Piece> {
        if !self.plan.is_empty() {
            return self.plan.clone();
        }
        let nodes = self.nodes(self.serving.all()).collect();
        vec![Piece { fragments: self.fragments.clone(), nodes }]
    }

    /// The parts of it that have yet to reach their nodes.
    pub fn moving_pieces(&self) -> Vec<Piece> {
        let mut pieces = self.destination();
        pieces.retain(|piece| self.other().is_some() || !self.may_stay(piece));
        pieces
    }

    fn may_stay(&self, piece: &Piece) -> bool {
        self.demand.is_none() && self.is_just(&self.serving, &piece.nodes)
    }

    pub(super) fn demand_move(&mut self) {
        (self.plan, self.demand) = (self.destination(), Some(Demand::Open));
    }

    fn is_just(&self, set: &ReplicaSet, nodes: &[NodeId]) -> bool {
        let set = set.all();
        set.count() as usize == nodes.len() && self.nodes(set).all(|node| nodes.contains(&node))
    }

    /// Takes a new plan, and calls off a step that does not lead there.
    pub(super) fn replan(&mut self, mut plan: Vec<Piece>, layout: &Layout, stage: u32) {
        if matches!(&plan[..], [only] if self.may_stay(only)) {
            plan.clear();
        }
        let cuts = |plan: &[Piece]| plan.iter().map(|own| own.fragments.end).collect::<Vec<_>>();
        let leads_there = match &self.step {
            Some(Step::Splitting(_)) => cuts(&plan) == cuts(&self.plan),
            Some(Step::Copying(new)) => {
                matches!(&plan[..], [only] if self.is_just(new, &only.nodes))
            }
            Some(Step::Switched(_)) | None => true,
        };
        self.plan = plan;
        if !leads_there {
            self.call_off(layout, stage);
        }
    }

    pub(super) fn multiply_fragments(&mut self, factor: u32) {
        let pieces = self.plan.iter_mut().map(|piece| &mut piece.fragments);
        for range in pieces.chain([&mut self.fragments]) {
            *range = range.start * factor..range.end * factor;
        }
    }

    pub(super) fn begin_split(&mut self, first_index: u32, stage: u32) {
        let indexes = (first_index..).take(self.plan.len()).map(|index| index as u16);
        (self.step, self.stage) = (Some(Step::Splitting(indexes.collect())), stage);
    }

    pub(super) fn children(&self, stage: u32) -> Vec<Self> {
        let Some(Step::Splitting(indexes)) = &self.step else { return vec![self.clone()] };
        let child = |(&index, piece): (&u16, &Piece)| Self {
            index,
            fragments: piece.fragments.clone(),
            stage,
            parent: Some((self.index, self.stage)),
            copies: self.copies.clone(),
            since: vec![self.stage; self.copies.len()],
            serving: self.serving.clone(),
            step: None,
            demand: self.demand,
            plan: match self.may_stay(piece) {
                true => Vec::new(),
                false => vec![piece.clone()],
            },
        };
        indexes.iter().zip(&self.plan).map(child).collect()
    }

    pub(super) fn begin_copy(&mut self, layout: &Layout, ordered: bool, stage: u32) {
        let Some(mut nodes) = self.plan.first().map(|piece| piece.nodes.clone()) else { return };
        // Copies of a log's rows that each started from nothing would differ. So one starts alone.
        if ordered && self.holders(layout).is_empty() {
            nodes.truncate(1);
        }
        // At the limit of copies, some leave in one move before others come in the next.
        let mut room = 0..limits::COPIES.max.saturating_sub(self.copies.len());
        nodes.retain(|node| self.copies.contains(node) || room.next().is_some());
        let place = |node: NodeId| {
            let copy = self.copies.iter().position(|&own| own == node).unwrap_or_else(|| {
                self.copies.push(node);
                self.since.push(stage);
                self.copies.len() - 1
            });
            (layout.dc_of(node.server), copy)
        };
        let new = nodes.into_iter().map(place).collect();
        (self.step, self.stage) = (Some(Step::Copying(new)), stage);
        self.demand = self.demand.and(Some(Demand::BeingMet));
    }

    /// Has reads go back to the old copies.
    pub(crate) fn reverse(&mut self, stage: u32) {
        self.demand = self.demand.and(Some(Demand::Open));
        self.switch(stage);
    }

    /// Has reads ask the other set.
    pub(super) fn switch(&mut self, stage: u32) {
        if let Some(other) = self.other().cloned() {
            self.step = Some(Step::Switched(std::mem::replace(&mut self.serving, other)));
            self.stage = stage;
        }
    }

    /// Nothing has been read from the new copies yet, so they can simply go.
    pub(crate) fn call_off(&mut self, layout: &Layout, stage: u32) {
        if matches!(self.step, Some(Step::Splitting(_) | Step::Copying(_))) {
            self.demand = self.demand.and(Some(Demand::Open));
            self.settle(layout, stage);
        }
    }

    /// Keeps only the serving copies.
    pub(super) fn settle(&mut self, layout: &Layout, stage: u32) {
        self.demand.take_if(|demand| *demand == Demand::BeingMet);
        let kept = self.serving.all().iter().map(|copy| (self.copies[copy], self.since[copy]));
        let mut kept: Vec<(NodeId, u32)> = kept.collect();
        kept.sort_by_key(|(node, _)| (layout.dc_of(node.server), *node));
        (self.copies, self.since) = kept.into_iter().unzip();
        let dcs = self.copies.iter().map(|node| layout.dc_of(node.server));
        (self.serving, self.step, self.stage) = (dcs.zip(0..).collect(), None, stage);
        if matches!(&self.plan[..], [only] if self.may_stay(only)) {
            self.plan.clear();
        }
    }
}
