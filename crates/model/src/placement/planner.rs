//! The planner: from the wanted layout and a present placement, to where each fragment should go.
//!
//! It is pure. In each data centre it evens out the servers, and then each server's nodes, to within
//! one fragment of their shares. The odd fragments go where the other relations leave most room,
//! unless moving them would gain nothing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::balance::{Balance, Bin, Run};
use super::{Piece, Placement};
use crate::{DcId, Layout, NodeId};

/// What one copy of a whole relation weighs.
const WEIGHT: i64 = 1 << 40;

/// By node: the weight of the copies that it is to hold.
#[derive(Default)]
pub(crate) struct Loads(BTreeMap<NodeId, i64>);

impl Loads {
    /// Adds a placement's copies, or with a `sign` of -1 takes them off.
    pub fn count(&mut self, placement: &Placement, sign: i64) {
        for piece in placement.shards.iter().flat_map(super::Shard::destination) {
            let weight = WEIGHT / i64::from(placement.fragments) * piece.fragments.len() as i64;
            piece.nodes.iter().for_each(|&node| *self.0.entry(node).or_default() += sign * weight);
        }
    }
}

impl Placement {
    /// Plans anew from where the rows are. `others` are the loads of all other relations.
    pub(crate) fn replan(&mut self, layout: &Layout, others: &Loads, may_split: bool, stage: u32) {
        let has_indexes = self.indexes + self.fragments <= u16::MAX.into();
        let planner = Planner {
            layout,
            others,
            fragments: self.fragments,
            may_cut: may_split && has_indexes,
        };
        let present = |shard: &super::Shard| Piece {
            fragments: shard.fragments.clone(),
            nodes: shard.nodes(shard.serving().all()).collect(),
        };
        let mut pieces: Vec<Piece> = self.shards.iter().map(present).collect();
        let open = |dc: &DcId| layout.open_nodes_in(*dc).next().is_some();
        // With nowhere to go, it stays as it is until it is altered.
        if self.dcs.iter().any(open) {
            for dc in layout.dcs_ever() {
                let replicas = if self.dcs.contains(&dc) { self.replicas() } else { 0 };
                pieces = planner.place_in(dc, replicas, &pieces);
            }
        }
        for piece in &mut pieces {
            piece.nodes.sort_by_key(|node| (layout.dc_of(node.server), *node));
        }
        let mut pieces = pieces.into_iter().peekable();
        for shard in &mut self.shards {
            let mut plan: Vec<Piece> = Vec::new();
            while let Some(next) = pieces.next_if(|own| own.fragments.end <= shard.fragments.end) {
                match plan.last_mut() {
                    Some(last) if last.nodes == next.nodes => {
                        last.fragments.end = next.fragments.end
                    }
                    _ => plan.push(next),
                }
            }
            shard.replan(plan, layout, stage);
        }
        self.review_policies();
    }
}

struct Planner<'a> {
    layout: &'a Layout,
    others: &'a Loads,
    fragments: u32,
    may_cut: bool,
}

impl Planner<'_> {
    /// The pieces with their copies in one data centre replaced. It has fewer than `replicas` only if
    /// it has too few nodes.
    fn place_in(&self, dc: DcId, replicas: u32, pieces: &[Piece]) -> Vec<Piece> {
        let open: Vec<NodeId> = self.layout.open_nodes_in(dc).collect();
        let servers: Vec<&[NodeId]> = open.chunk_by(|a, b| a.server == b.server).collect();
        let need = replicas.min(open.len() as u32);

        // No server has a further copy of a fragment while another could take one first.
        let up_to = |level: u32| servers.iter().map(move |nodes| level.min(nodes.len() as u32));
        let level = (0..=need).rfind(|&level| up_to(level).sum::<u32>() <= need).unwrap_or(0);
        let bounds: Vec<(u32, u32)> = up_to(level).zip(up_to(level + 1)).collect();
        let runs = pieces.iter().map(|piece| run_of(piece, &servers, need)).collect();
        let by_server = self.balance(&servers, &bounds, runs);

        let mut pieces = cut_like(pieces, &by_server);
        let stays = |node: &NodeId| self.layout.dc_of(node.server) != dc || open.contains(node);
        pieces.iter_mut().for_each(|piece| piece.nodes.retain(stays));
        for (server, own) in servers.iter().enumerate() {
            let nodes: Vec<&[NodeId]> = own.chunks(1).collect();
            let need = |piece: &Piece| {
                let place =
                    by_server.partition_point(|run| run.fragments.end < piece.fragments.end);
                by_server[place].has[server]
            };
            let runs = pieces.iter().map(|piece| run_of(piece, &nodes, need(piece))).collect();
            let by_node = self.balance(&nodes, &vec![(0, 1); nodes.len()], runs);
            pieces = cut_like(&pieces, &by_node);
            for (piece, run) in pieces.iter_mut().zip(by_node) {
                piece.nodes.retain(|node| !own.contains(node));
                let chosen = own.iter().zip(run.has).filter(|(_, has)| *has > 0);
                piece.nodes.extend(chosen.map(|(node, _)| node));
            }
        }
        pieces
    }

    /// Each bin is given as its nodes.
    fn balance(&self, bins: &[&[NodeId]], bounds: &[(u32, u32)], runs: Vec<Run>) -> Vec<Run> {
        let quotas = self.quotas(bins, bounds, &runs);
        let bin = |(bin, quota): (usize, u32)| {
            let (nodes, bounds) = (bins[bin].len(), bounds[bin]);
            let mut held = vec![0; nodes];
            for run in runs.iter().filter(|run| run.had[bin] > 0) {
                held[run.holders[bin]] += run.fragments.len() as u32;
            }
            let surplus = held.into_iter().map(|own| own.saturating_sub(quota / nodes as u32));
            Bin { bounds, quota, surplus: surplus.collect() }
        };
        let bins = quotas.into_iter().enumerate().map(bin).collect();
        Balance { bins, runs, may_cut: self.may_cut }.run()
    }

    /// Hands out the copies one by one, each to the bin whose nodes would then have the fewest.
    fn quotas(&self, bins: &[&[NodeId]], bounds: &[(u32, u32)], runs: &[Run]) -> Vec<u32> {
        let sum = |of: &dyn Fn(&Run) -> u32| -> u32 {
            runs.iter().map(|run| of(run) * run.fragments.len() as u32).sum()
        };
        let had: Vec<u32> = (0..bins.len()).map(|bin| sum(&|run| run.had[bin])).collect();
        let weigh =
            |nodes: &&[NodeId]| nodes.iter().filter_map(|node| self.others.0.get(node)).sum();
        let others: Vec<i64> = bins.iter().map(weigh).collect();
        let rank = |bin: usize, quota: u32| {
            let nodes = bins[bin].len() as i64;
            // A copy that is in place moves only if that leaves the loads clearly closer than they were.
            let in_place = i64::from(quota < had[bin]) * WEIGHT / i64::from(2 * self.fragments);
            let load = (i64::from(quota + 1) << 20) / nodes;
            Reverse((load, (others[bin] - in_place) / nodes, in_place == 0, bin))
        };
        let mut quotas: Vec<u32> = bounds.iter().map(|(least, _)| least * self.fragments).collect();
        let has_room = |bin: usize, quota: u32| quota < bounds[bin].1 * self.fragments;
        let open = (0..bins.len()).filter(|&bin| has_room(bin, quotas[bin]));
        let mut next: BinaryHeap<_> = open.map(|bin| rank(bin, quotas[bin])).collect();
        for _ in quotas.iter().sum()..sum(&|run| run.need) {
            let Some(Reverse((.., bin))) = next.pop() else { break };
            quotas[bin] += 1;
            if has_room(bin, quotas[bin]) {
                next.push(rank(bin, quotas[bin]));
            }
        }
        quotas
    }
}

fn run_of(piece: &Piece, bins: &[&[NodeId]], need: u32) -> Run {
    let count =
        |bin: &&[NodeId]| piece.nodes.iter().filter(|node| bin.contains(node)).count() as u32;
    let (fragments, had) = (piece.fragments.clone(), bins.iter().map(count).collect());
    let holder =
        |bin: &&[NodeId]| bin.iter().position(|node| piece.nodes.contains(node)).unwrap_or(0);
    Run { fragments, need, had, has: Vec::new(), holders: bins.iter().map(holder).collect() }
}

/// The pieces, cut where the runs are.
fn cut_like(pieces: &[Piece], runs: &[Run]) -> Vec<Piece> {
    let piece = |run: &Run| {
        let place = pieces.partition_point(|piece| piece.fragments.end < run.fragments.end);
        Piece { fragments: run.fragments.clone(), nodes: pieces[place].nodes.clone() }
    };
    runs.iter().map(piece).collect()
}
