//! The changes that the log, and copies from other replicas, make to a node.

use std::collections::BTreeMap;

use quorate_model::{Entry, Key, KeyRange, Micros, Record, ShardId, Timestamp};

use super::{SWEEP_BYTES, Stage};
use crate::StoreError;
use crate::node::state::Stop;
use crate::node::{Answer, Effects, Ordered, Position, RECEIPTS, Refusal, keys};

impl Stage<'_> {
    pub(super) fn ordered(&mut self, request: &Ordered) -> Result<Answer, Stop> {
        let own = self.state.position;
        match (request, own.is_copying()) {
            (Ordered::Apply { after, to, effects, sync, needed }, false) if *after == own.index => {
                self.apply(effects, *needed)?;
                let changed = self.staged.changes.iter().any(|change| change.old != change.new)
                    || !self.staged.receipts.is_empty();
                self.move_to(Position { whole_from: own.whole_from, ..*to }, changed || *sync);
            }
            (Ordered::Expire(shard, from, time), false) if *time <= own.time => {
                let resume = if shard.relation == RECEIPTS {
                    self.expire_receipts(*shard, own.time, from)?
                } else {
                    self.sweep(*shard, Timestamp::last_at(own.time), from)?
                };
                // The time that let them go must be as durable as their going.
                self.move_to(own, true);
                return Ok(Answer::Resume(resume));
            }
            (Ordered::BeginCopy, _) => self.move_to(own.copying(), true),
            (Ordered::Replace { shard, range, entries, incarnation }, copying)
                if copying || self.shard(*shard).incomplete =>
            {
                self.still(*incarnation)?;
                return self.replace(*shard, range, entries).map(Answer::Resume);
            }
            (Ordered::Patch(effects, incarnation), true) => {
                self.still(*incarnation)?;
                self.apply(effects, false)?;
            }
            (Ordered::EndCopy(position, incarnation), true) => {
                self.still(*incarnation)?;
                self.move_to(*position, true);
            }
            _ => return Err(Refusal::Interrupted.into()),
        }
        Ok(Answer::Done)
    }

    pub(super) fn move_to(&mut self, position: Position, sync: bool) {
        self.staged.position = Some(position);
        self.staged.sync_position = sync && position != self.state.synced_position;
    }

    fn apply(&mut self, effects: &[Effects], needed: bool) -> Result<(), Stop> {
        if self.state.full && !needed && self.takes_room(effects)? {
            return Err(Refusal::Full.into());
        }
        for (shard, entries) in effects {
            for Entry { key, record } in entries.iter() {
                self.put(*shard, key, (!record.is_tombstone()).then(|| record.clone()))?;
            }
        }
        Ok(())
    }

    /// Deletes are how room is made, so they may use the disk's reserve, and so may the rows that
    /// they wait behind if they free as much.
    fn takes_room(&self, effects: &[Effects]) -> Result<bool, StoreError> {
        let effects = effects.iter().filter(|(shard, _)| shard.relation != RECEIPTS);
        let rows = effects.flat_map(|(shard, rows)| rows.iter().map(move |row| (*shard, row)));
        let (deletes, all) = (
            rows.clone().filter(|(_, row)| row.record.is_tombstone()).count(),
            rows.clone().count(),
        );
        if deletes == 0 || deletes == all {
            return Ok(deletes < all);
        }
        let last: BTreeMap<_, _> =
            rows.map(|(shard, row)| (keys::stored(shard, &row.key), &row.record)).collect();
        let (mut added, mut freed) = (0, 0);
        for (key, record) in last {
            if record.is_tombstone() {
                let old = keys::get(&*self.view, &key)?;
                freed += old.map_or(0, |old| key.len() + old.as_bytes().len());
            } else {
                added += key.len() + record.as_bytes().len();
            }
        }
        Ok(added > freed)
    }

    fn replace(
        &mut self,
        shard: ShardId,
        range: &KeyRange,
        entries: &[Entry],
    ) -> Result<Option<Key>, Stop> {
        let (mut removed_bytes, mut resume) = (0, None);
        for held in keys::entries(&*self.view, shard, range) {
            let held = held?;
            if removed_bytes > SWEEP_BYTES {
                resume = Some(held.key);
                break;
            }
            if entries.binary_search_by(|entry| entry.key.cmp(&held.key)).is_err() {
                removed_bytes += held.size();
                self.put(shard, &held.key, None)?;
            }
        }
        for entry in entries.iter().filter(|entry| resume.as_ref().is_none_or(|at| entry.key < at))
        {
            // The removals stand, since they make room.
            if self.state.full && !self.holds(shard, entry)? {
                return Err(Refusal::Full.into());
            }
            self.put(shard, &entry.key, Some(entry.record.clone()))?;
        }
        Ok(resume)
    }

    fn holds(&self, shard: ShardId, entry: &Entry) -> Result<bool, StoreError> {
        let held = keys::get(&*self.view, &keys::lookup(shard, &entry.key))?;
        Ok(held.as_ref() == Some(&entry.record))
    }

    fn expire_receipts(
        &mut self,
        shard: ShardId,
        now: Micros,
        from: &Key,
    ) -> Result<Option<Key>, StoreError> {
        let mut bytes = 0;
        let range = KeyRange { start: from.clone(), end: None };
        for receipt in keys::entries(&*self.view, shard, &range) {
            let receipt = receipt?;
            if receipt.record.is_live(now) {
                break;
            }
            if bytes > SWEEP_BYTES {
                return Ok(Some(receipt.key));
            }
            bytes += receipt.size();
            self.put(shard, &receipt.key, None)?;
        }
        Ok(None)
    }

    fn put(&mut self, shard: ShardId, key: &[u8], new: Option<Record>) -> Result<(), StoreError> {
        if shard.relation == RECEIPTS {
            let key = keys::stored(shard, key);
            self.staged.receipts.insert(key, new.map(|record| record.as_bytes().clone()));
        } else {
            self.change(&keys::lookup(shard, key))?.new = new;
        }
        Ok(())
    }
}
