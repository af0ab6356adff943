//! How far a watcher has come in one shard. Cursors hold these types, so their fields are a format.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use quorate_model::{Failure, Layout, NodeId, Shard, Standing, Timestamp, limits};
use quorate_storage::node::{Incarnation, Mark};
use serde::{Deserialize, Serialize};

use crate::Server;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ShardCursor {
    pub index: u16,
    pub hashes: RangeInclusive<u64>,
    /// All that the shard will ever hold up to this stamp has been given.
    pub floor: Timestamp,
    /// Up to this stamp there may be tombstones that the watcher has not been given, since they are older
    /// than the watch.
    pub withheld: Timestamp,
    /// It has been given a row that one of those may hide. Only the copy that had the row will tell.
    pub has_suspects: bool,
    /// It has gone on from a bookmark, and some copy has yet to be heard out. After that bookmark it may
    /// have been given suspects.
    #[serde(skip)]
    pub is_resuming: bool,
    pub copies: Vec<CopyCursor>,
    /// Copies that lost their rows and then left the shard, since all were last named.
    lost: u16,
    /// The shard's stage.
    stage: u32,
    /// What was known of the whole cluster at the last bookmark.
    known: Losses,
}

/// Enough to tell how many nodes have lost their rows since.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Losses {
    /// Incarnations are times, so a later one is greater.
    newest: Incarnation,
    given_up: u16,
}

impl Losses {
    fn now(server: &Server) -> Self {
        let layout = server.layout();
        let given_up =
            layout.all_nodes_ever().filter(|&node| layout.node_standing(node) == Standing::Lost);
        let newest = layout
            .all_nodes_ever()
            .map(|node| server.incarnations.incarnation(node))
            .max()
            .unwrap_or_default();
        Self { newest, given_up: given_up.count() as u16 }
    }

    fn since(self, server: &Server, counts: impl Fn(NodeId) -> bool) -> u16 {
        let is_rebuilt = |node: &NodeId| {
            server.incarnations.last_loss(*node) > Some(self.newest) && counts(*node)
        };
        let rebuilt = server.layout().all_nodes_ever().filter(is_rebuilt).count() as u16;
        rebuilt.saturating_add(Self::now(server).given_up.saturating_sub(self.given_up))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct CopyCursor {
    pub node: NodeId,
    /// That in which it may have vouched for events.
    pub incarnation: Incarnation,
    /// With one, the copy is named.
    pub mark: Option<Mark>,
}

impl CopyCursor {
    fn has_lost_rows(&self, server: &Server) -> bool {
        server.incarnations.is_superseded(self.node, self.incarnation)
            || server.layout().node_standing(self.node) == Standing::Lost
    }
}

impl ShardCursor {
    /// Anyone can make a cursor with a sound checksum.
    pub fn check(cursors: &mut [Self], layout: &Layout) -> Result<(), Failure> {
        cursors.sort_by_key(|own| *own.hashes.start());
        let nodes: BTreeSet<NodeId> = layout.all_nodes_ever().collect();
        let is_sound = |own: &Self| {
            !own.hashes.is_empty()
                && own.copies.len() <= limits::COPIES.max
                && own.copies.iter().all(|copy| nodes.contains(&copy.node))
        };
        let are_apart = cursors.is_sorted_by(|a, b| a.hashes.end() < b.hashes.start());
        let is_sound =
            cursors.len() <= limits::FRAGMENTS.max && are_apart && cursors.iter().all(is_sound);
        is_sound.then_some(()).ok_or_else(|| Failure::gap("the cursor is garbled"))
    }
    /// For a shard as it is now, from the cursors of those that had its keys. `was_away` says that its
    /// copies may have had any history meanwhile.
    pub fn placed(
        server: &Server,
        (shard, hashes): (&Shard, RangeInclusive<u64>),
        nodes: &[NodeId],
        before: &[Self],
        was_away: bool,
    ) -> Self {
        let index = shard.index;
        let overlaps =
            |old: &&Self| old.hashes.start() <= hashes.end() && hashes.start() <= old.hashes.end();
        let before = before.iter().filter(overlaps);
        let copies = before.clone().flat_map(|old| old.copies.iter().map(move |copy| (old, copy)));
        let copy = |&node: &NodeId| match copies.clone().find(|(_, copy)| copy.node == node) {
            Some((old, copy)) => CopyCursor {
                mark: copy.mark.filter(|_| (old.index, &old.hashes) == (index, &hashes)),
                ..*copy
            },
            None if was_away && server.incarnations.last_loss(node).is_some() => {
                CopyCursor { node, incarnation: Incarnation::default(), mark: None }
            }
            None if before.clone().next().is_none() => {
                CopyCursor { node, incarnation: server.incarnations.incarnation(node), mark: None }
            }
            // The shard has moved there, and the node may have lost it again before the watcher looked.
            None => {
                let since = shard.since(node).unwrap_or_default();
                CopyCursor {
                    node,
                    incarnation: server.incarnations.incarnation_at(node, since),
                    mark: None,
                }
            }
        };
        let left = copies.clone().map(|(_, copy)| copy).filter(|copy| !nodes.contains(&copy.node));
        let lost = left.clone().filter(|copy| copy.has_lost_rows(server)).count() as u16;
        // With no copy that has stayed all the while, the rows may have been on any node in between.
        let is_known =
            |node| nodes.contains(&node) || copies.clone().any(|(_, own)| own.node == node);
        let lost_sight =
            |old: &&Self| nodes.iter().all(|&node| shard.since(node) > Some(old.stage));
        let unseen = before
            .clone()
            .filter(lost_sight)
            .map(|old| old.known.since(server, |node| !is_known(node)));
        let lost = lost.saturating_add(unseen.max().unwrap_or_default());
        let mut cursor = Self {
            index,
            stage: shard.stage,
            known: before.clone().next().map_or_else(|| Losses::now(server), |old| old.known),
            floor: before.clone().map(|old| old.floor).min().unwrap_or_default(),
            withheld: before.clone().map(|old| old.withheld).max().unwrap_or_default(),
            has_suspects: before.clone().any(|old| old.has_suspects),
            is_resuming: was_away || before.clone().any(|old| old.is_resuming),
            copies: nodes.iter().map(copy).collect(),
            lost: before.clone().map(|old| old.lost).fold(lost, u16::saturating_add),
            hashes: hashes.clone(),
        };
        if cursor.may_have_suspects() && left.count() > 0 {
            cursor.copies.iter_mut().for_each(|copy| copy.mark = None);
        }
        cursor
    }

    pub fn may_have_suspects(&self) -> bool {
        self.has_suspects || (self.is_resuming && self.floor < self.withheld)
    }

    /// Call it only while the shards' copies answer by the present placement.
    pub fn note_bookmark<'a>(cursors: impl Iterator<Item = &'a mut Self>, server: &Server) {
        let known = Losses::now(server);
        cursors.for_each(|cursor| cursor.known = known);
    }

    pub fn copy(&mut self, node: NodeId) -> Option<&mut CopyCursor> {
        self.copies.iter_mut().find(|copy| copy.node == node)
    }

    pub fn mark(&self, node: NodeId) -> Option<Mark> {
        self.copies.iter().find(|copy| copy.node == node)?.mark
    }

    /// Fails if so many copies have lost their rows that they could have been all that held some event.
    pub fn note_losses(&mut self, server: &Server, fewest_holders: u32) -> Result<(), Failure> {
        let losses = u32::from(self.lost)
            + self.copies.iter().filter(|copy| copy.has_lost_rows(server)).count() as u32;
        if losses >= fewest_holders.max(1) {
            return Err(Failure::gap(
                "as many copies have lost their rows as the watch's policy counts on",
            ));
        }
        if self.copies.iter().all(|copy| copy.mark.is_some() && !copy.has_lost_rows(server)) {
            self.lost = 0;
        }
        Ok(())
    }
}
