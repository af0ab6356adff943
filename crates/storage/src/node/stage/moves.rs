//! The changes by which a shard comes to a node, is split on it, and leaves it.
//!
//! A split needs no other node. A scan copies the parent's rows to its children, and every change that
//! the scan will not come upon is made to them too, in the same commit. The first write to a child fences
//! the parent, so the node goes over from one to the other at one moment.

use std::ops::RangeInclusive;

use quorate_model::{Entry, Key, KeyHash, KeyRange, ShardAt, ShardId, Timestamp};
use serde::{Deserialize, Serialize};

use super::{SWEEP_BYTES, Stage};
use crate::StoreError;
use crate::node::state::{ShardState, Stop};
use crate::node::{Floors, Refusal, keys};

/// Stored, so its fields are a format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Split {
    /// At which it began.
    pub stage: u32,
    pub hash: KeyHash,
    /// Each with the hashes of its keys.
    pub children: Vec<(ShardId, RangeInclusive<u64>)>,
    /// Where the scan goes on, until it has ended.
    pub next: Option<Key>,
}

impl Split {
    fn child_with(&self, key: &[u8]) -> Option<ShardId> {
        let hash = self.hash.of(key);
        self.children.iter().find(|(_, hashes)| hashes.contains(&hash)).map(|(child, _)| *child)
    }

    pub(crate) fn has_child(&self, shard: ShardId) -> bool {
        self.children.iter().any(|(child, _)| *child == shard)
    }
}

impl Stage<'_> {
    /// Refuses an earlier stage, and makes a later one the fence.
    pub(super) fn fence_stage(&mut self, shard: ShardId, stage: u32) -> Result<(), Refusal> {
        let own = self.shard(shard);
        own.check_stage(stage)?;
        if stage > own.stage {
            let parents = self.state.splits.iter().filter(|(_, split)| split.has_child(shard));
            for shard in parents.map(|(parent, _)| *parent).chain([shard]) {
                self.update(shard, |own| own.stage = own.stage.max(stage));
            }
        }
        Ok(())
    }

    pub(super) fn join(&mut self, ShardAt { id, stage }: ShardAt) -> Result<(), Refusal> {
        self.fence_stage(id, stage)?;
        self.end_splits_with(id);
        self.update(id, |own| {
            own.floors = Floors { fence: own.floors.fence, ..Floors::default() };
            (own.former_seal, own.incomplete) = (Timestamp::ZERO, true);
        });
        Ok(())
    }

    pub(super) fn mark_copied(
        &mut self,
        ShardAt { id, stage }: ShardAt,
        as_of: u32,
    ) -> Result<(), Refusal> {
        let own = self.shard(id);
        // It may have been cleared since.
        if own.incomplete {
            own.check_stage(stage)?;
        }
        self.update(id, |own| (own.incomplete, own.copied_at) = (false, own.copied_at.max(as_of)));
        self.move_to(self.state.position, true);
        Ok(())
    }

    pub(super) fn clear(&mut self, ShardAt { id, stage }: ShardAt) -> Result<(), Refusal> {
        self.shard(id).check_stage(stage)?;
        let cleared = ShardState { stage, incomplete: true, ..ShardState::default() };
        self.staged.shards.insert(id, Some(cleared));
        self.end_splits_with(id);
        self.staged.forgotten = Some(keys::stored_range(id, &KeyRange::default()));
        // A replay of the log must not find the rows gone, with a catalog that still has them here.
        self.move_to(self.state.position, true);
        Ok(())
    }

    fn end_splits_with(&mut self, shard: ShardId) {
        let ended =
            self.state.splits.iter().filter(|(of, split)| **of == shard || split.has_child(shard));
        self.staged.splits.extend(ended.map(|(parent, _)| (*parent, None)));
    }

    pub(super) fn begin_split(&mut self, parent: ShardAt, split: &Split) -> Result<(), Refusal> {
        split
            .children
            .iter()
            .try_for_each(|(child, _)| self.shard(*child).check_stage(parent.stage))?;
        self.fence_stage(parent.id, parent.stage)?;
        for (child, _) in &split.children {
            self.update(*child, |own| {
                (own.stage, own.incomplete) = (own.stage.max(split.stage), true)
            });
        }
        self.staged.splits.insert(parent.id, Some(split.clone()));
        Ok(())
    }

    pub(super) fn continue_split(&mut self, parent: ShardId) -> Result<(), Stop> {
        let split = self.state.splits.get(&parent).ok_or(Refusal::Interrupted)?;
        let Some(start) = split.next.clone() else { return Ok(()) };
        if self.state.full {
            return Err(Refusal::Full.into());
        }
        let (mut range, mut entries, mut bytes) = (KeyRange { start, end: None }, Vec::new(), 0);
        for entry in keys::entries(&*self.view, parent, &range) {
            let entry = entry?;
            if bytes > SWEEP_BYTES {
                range.end = Some(Key::copy_from_slice(&entry.key));
                break;
            }
            bytes += entry.size();
            entries.push(entry);
        }

        // Only in a late split can the children have any of these keys. Otherwise no look-up is needed.
        let has_rows =
            |(child, _): &(ShardId, _)| keys::entries(&*self.view, *child, &range).next().is_some();
        let are_empty = !split.children.iter().any(has_rows);
        for Entry { key, record } in entries {
            let Some(key) = split.child_with(&key).map(|child| keys::stored(child, &key)) else {
                continue;
            };
            let change = if are_empty {
                self.change_from(key, |_, _| Ok(None))?
            } else {
                self.change(&key)?
            };
            change.new = change.new.take().max(Some(record));
        }

        let next = range.end;
        if next.is_none() {
            self.pass_floors_on(parent, split);
            for (child, _) in &split.children {
                self.update(*child, |own| (own.incomplete, own.copied_at) = (false, split.stage));
            }
        }
        self.staged.splits.insert(parent, Some(Split { next, ..split.clone() }));
        Ok(())
    }

    fn pass_floors_on(&mut self, parent: ShardId, split: &Split) {
        let of_parent = self.shard(parent);
        for (child, _) in &split.children {
            self.update(*child, |own| {
                own.floors = own.floors.join(of_parent.floors);
                own.rebuilt |= of_parent.rebuilt;
            });
        }
    }

    /// Does to the children what this commit does to their parents.
    pub fn mirror(&mut self) -> Result<(), StoreError> {
        for (&parent, split) in &self.state.splits {
            if self.staged.splits.contains_key(&parent) {
                continue;
            }
            let prefix = keys::prefix(keys::RECORDS, parent);
            for place in 0..self.staged.changes.len() {
                let change = &self.staged.changes[place];
                let key = change.key.strip_prefix(&prefix).filter(|_| change.old != change.new);
                let is_ahead =
                    |key: &&[u8]| split.next.as_ref().is_some_and(|next| **key >= **next);
                let key = key.filter(|key| change.new.is_none() || !is_ahead(key));
                let to = key.and_then(|key| Some(keys::stored(split.child_with(key)?, key)));
                let Some(to) = to else { continue };
                let (old, new) = (change.old.clone(), change.new.clone());
                let held = &mut self.change(&to)?.new;
                // A later record was written to the child itself.
                if *held == old || *held < new {
                    *held = new;
                }
            }
            if split.next.is_none() && self.staged.shards.contains_key(&parent) {
                self.pass_floors_on(parent, split);
            }
        }
        Ok(())
    }
}
