//! The changes of one commit, gathered before it is made: the rules for what a node may store.

mod moves;
mod ordered;

use std::collections::BTreeMap;
use std::collections::hash_map::Entry as Slot;

use bytes::Bytes;
use quorate_model::{Entry, Key, KeyRange, Micros, Record, RelationId, ShardId, Timestamp};
use rustc_hash::{FxBuildHasher, FxHashMap};

pub use self::moves::Split;
use super::digests::{Change, Effect};
use super::state::{Identity, ShardState, Shared, State, Stop};
use super::{
    Answer, Command, Floors, Health, Incarnation, Listed, Mark, Moment, Op, Ordered, Position,
    Purpose, RECEIPTS, Refusal, Request, changes, keys,
};
use crate::{StoreError, View};

/// Bounds one step of a purge, so that writes get their turn.
const SWEEP_BYTES: usize = 512 << 10;

pub(super) struct Stage<'a> {
    shared: &'a Shared,
    /// As it was before this commit.
    state: &'a State,
    view: Box<dyn View>,
    places: FxHashMap<Bytes, usize>,
    pub staged: Staged,
}

#[derive(Default)]
pub(super) struct Staged {
    pub changes: Vec<Change>,
    /// `None` removes a shard's state.
    pub shards: BTreeMap<ShardId, Option<ShardState>>,
    pub splits: BTreeMap<ShardId, Option<Split>>,
    pub identity: Option<Identity>,
    /// Chunks that a purge has looked through, with the `purgeable_at` of what stays.
    pub swept: Vec<(Bytes, Option<Timestamp>)>,
    pub forgotten: Option<KeyRange>,
    pub position: Option<Position>,
    pub sync_position: bool,
    /// By stored key. `None` removes one.
    pub receipts: BTreeMap<Bytes, Option<Bytes>>,
    /// When its stores arrived, if it has any.
    pub stored_at: Option<Micros>,
    pub history: changes::Edit,
    /// The digests may count rows that the store has lost.
    pub distrusts_digests: bool,
    /// It is to be committed for the digests' sake, though it changes nothing else.
    pub saves_digests: bool,
}

impl Staged {
    pub fn effect(&self) -> Effect<'_> {
        Effect { changes: &self.changes, swept: &self.swept, forgotten: self.forgotten.as_ref() }
    }
}

/// The rows that a request stores.
pub(super) fn rows_of(request: &Request) -> impl Iterator<Item = (ShardId, &[Entry])> {
    let (stored, effects) = match request {
        Request::Shard(shard, Op::Store { entries, .. }, _) => {
            (Some((*shard, &entries[..])), &[][..])
        }
        Request::Ordered(Ordered::Apply { effects, .. }) => (None, &effects[..]),
        _ => (None, &[][..]),
    };
    let effects = effects.iter().filter(|(shard, _)| shard.relation != RECEIPTS);
    stored.into_iter().chain(effects.map(|(shard, entries)| (*shard, &entries[..])))
}

impl<'a> Stage<'a> {
    pub fn new(shared: &'a Shared, state: &'a State, rows: usize) -> Result<Self, Refusal> {
        let staged = Staged { changes: Vec::with_capacity(rows), ..Staged::default() };
        Ok(Self {
            shared,
            state,
            view: state.view()?,
            places: FxHashMap::with_capacity_and_hasher(rows, FxBuildHasher),
            staged,
        })
    }

    /// Looks up together all that some requests will change, so that they wait for the disk only once.
    pub fn look_up<'r>(
        &mut self,
        requests: impl Iterator<Item = &'r Request>,
    ) -> Result<(), StoreError> {
        let (mut missed, mut places) = (Vec::new(), Vec::new());
        for (shard, entries) in requests.flat_map(rows_of) {
            for Entry { key, .. } in entries {
                let Slot::Vacant(slot) = self.places.entry(keys::stored(shard, key)) else {
                    continue;
                };
                let (key, old) = (slot.key().clone(), self.shared.cache.get(slot.key()));
                let place = *slot.insert(self.staged.changes.len());
                if old.is_none() {
                    missed.push(key.clone());
                    places.push(place);
                }
                self.staged.changes.push(Change { key, new: old.clone(), old });
            }
        }
        for (place, found) in places.into_iter().zip(keys::get_each(&*self.view, &missed)) {
            let change = &mut self.staged.changes[place];
            change.old = found?;
            change.new.clone_from(&change.old);
        }
        Ok(())
    }

    /// Only stores share a stage. Every other request has one to itself.
    pub fn run(&mut self, request: &Request) -> Result<Answer, Stop> {
        match (self.state.health(), request) {
            (Health::Failed, _) => Err(self.state.failure().into()),
            (_, Request::Node(command)) => self.command(command).map(|()| Answer::Done),
            (Health::Lost, _) => Err(Refusal::Rebuilding.into()),
            (_, Request::Shard(shard, op, moment)) => self.op(*shard, op, *moment),
            (_, Request::Ordered(request)) => self.ordered(request),
        }
    }

    fn op(&mut self, shard: ShardId, op: &Op, moment: Moment) -> Result<Answer, Stop> {
        if matches!(op, Op::Fence(_) | Op::Seal(..) | Op::Drop(..) | Op::FenceStage | Op::Lease(_))
        {
            self.shard(shard).check_stage(moment.stage)?;
            self.state.admits(shard, false)?;
            self.shard(shard).check_whole(moment.since)?;
        }
        if let Op::Lease(span) = op {
            let mark = Mark::latest(self.state, shard).ok_or(Refusal::Rebuilding)?;
            self.staged.history =
                self.state.changes.lease(shard.relation, mark.commits(), moment.now, *span);
            return Ok(Answer::Mark(mark, self.shard(shard).floors));
        }
        self.fence_stage(shard, moment.stage)?;
        let mut own = self.shard(shard);
        let answer = match op {
            Op::Store { entries, purpose } => return self.store(shard, entries, *purpose, moment),
            Op::Discard { listed, dropped, incarnation } => {
                self.discard(shard, listed, *dropped, *incarnation)?;
                // What a copy lacks says nothing to others without the floor that let it go.
                own.floors.dropped = own.floors.dropped.max(own.floors.sealed.min(*dropped));
                Answer::Done
            }
            Op::Fence(floor) => {
                own.floors.fence = own.floors.fence.max(*floor);
                Answer::Floors(own.floors, self.state.session())
            }
            Op::FenceStage => Answer::Floors(own.floors, self.state.session()),
            Op::Seal(floor, session)
                if *session == self.state.session() && *floor <= own.floors.fence =>
            {
                own.floors.sealed = own.floors.sealed.max(*floor);
                Answer::Done
            }
            Op::Drop(floor, from) if *floor <= own.floors.sealed => {
                own.floors.dropped = own.floors.dropped.max(*floor);
                Answer::Resume(self.sweep(shard, *floor, from)?)
            }
            Op::Adopt { floors, finished, incarnation } => {
                self.still(*incarnation)?;
                own.floors = own.floors.join(*floors);
                own.rebuilt |= finished;
                Answer::Done
            }
            _ => return Err(Refusal::Interrupted.into()),
        };
        self.update(shard, |before| *before = own);
        Ok(answer)
    }

    /// With the changes of this commit so far.
    fn shard(&self, shard: ShardId) -> ShardState {
        self.staged
            .shards
            .get(&shard)
            .map_or_else(|| self.state.shard(shard), |own| own.unwrap_or_default())
    }

    fn update(&mut self, shard: ShardId, change: impl FnOnce(&mut ShardState)) {
        let mut own = self.shard(shard);
        change(&mut own);
        if own != self.shard(shard) {
            self.staged.shards.insert(shard, Some(own));
        }
    }

    fn store(
        &mut self,
        shard: ShardId,
        entries: &[Entry],
        purpose: Purpose,
        moment: Moment,
    ) -> Result<Answer, Stop> {
        let Floors { fence, sealed, .. } = self.state.shard(shard).floors;
        let ready = self.state.admits(shard, false);
        match purpose {
            Purpose::Write => {}
            Purpose::WriteBack => ready?,
            Purpose::Repair(incarnation) => self.still(incarnation)?,
        }
        // Deletes are how room is made, so they may use the disk's reserve.
        if self.state.full && !entries.iter().all(|entry| entry.record.is_tombstone()) {
            return Err(Refusal::Full.into());
        }
        let mut refusal =
            (purpose == Purpose::Write && ready.is_err()).then_some(Refusal::StoredWhileRebuilding);
        let mut stored = 0;
        self.staged.stored_at = Some(moment.now);
        for Entry { key, record } in entries {
            if purpose == Purpose::Write && record.stamp() <= fence {
                refusal = Some(Refusal::Fenced(fence));
                continue;
            }
            let change = self.change(&keys::lookup(shard, key))?;
            match &change.new {
                // To count this copy would acknowledge a write that a wrong clock's record hides.
                Some(held)
                    if held.stamp() > moment.horizon
                        && held > record
                        && purpose == Purpose::Write =>
                {
                    refusal = Some(Refusal::Clock);
                }
                Some(held) if held >= record => {}
                // A key that is missing below the sealed floor was deleted and purged.
                None if record.stamp() <= sealed => {}
                _ => (change.new, stored) = (Some(record.clone()), stored + 1),
            }
        }
        refusal.map_or(Ok(Answer::Stored(stored)), |refusal| Err(refusal.into()))
    }

    fn discard(
        &mut self,
        shard: ShardId,
        listed: &[Listed],
        dropped: Timestamp,
        incarnation: Incarnation,
    ) -> Result<(), Stop> {
        self.still(incarnation)?;
        let ShardState { floors, former_seal, incomplete, .. } = self.state.shard(shard);
        let rebuilding = incomplete || self.state.admits(shard, false).is_err();
        let may_go = |own: &&Listed| {
            if !rebuilding {
                // Above its own seal, a ready replica could be sent an older record for the key afterwards.
                return own.stamp <= floors.sealed;
            }
            // It had every tombstone that the source has dropped, so the source has lost this row.
            let vouched = own.stamp.max(dropped) <= former_seal;
            !vouched || own.purgeable_at.is_some_and(|at| at <= dropped)
        };
        for Listed { key, stamp, .. } in listed.iter().filter(may_go) {
            self.change(&keys::lookup(shard, key))?.new.take_if(|held| held.stamp() == *stamp);
        }
        Ok(())
    }

    /// Looks only through the chunks that may have something to purge.
    fn sweep(&mut self, shard: ShardId, floor: Timestamp, from: &Key) -> Result<Option<Key>, Stop> {
        let digests = self.shared.digests.lock();
        if !digests.is_built() {
            return Err(Refusal::Indexing.into());
        }
        let due = |at: Option<Timestamp>| at.is_some_and(|at| at <= floor);
        let range = keys::stored_range(shard, &KeyRange { start: from.clone(), end: None });
        let mut bytes = 0;
        for chunk in digests.starting_in(&range).filter(|own| due(own.sum.purgeable_at)) {
            let start = chunk.start.to_bytes();
            if bytes > SWEEP_BYTES {
                return Ok(Some(start.slice(keys::PREFIX_BYTES..)));
            }
            let mut stays = None;
            for pair in keys::records(&*self.view, &digests.rest_of_chunk(&start)) {
                let (key, record) = pair?;
                bytes += key.len() + record.as_bytes().len() + 64;
                if due(record.purgeable_at()) {
                    self.remove(&key, record);
                } else {
                    stays = stays.into_iter().chain(record.purgeable_at()).min();
                }
            }
            self.staged.swept.push((start, stays));
        }
        Ok(None)
    }

    fn command(&mut self, command: &Command) -> Result<(), Stop> {
        let mut identity = self.state.identity.clone();
        match *command {
            Command::Found if identity.history.latest().is_none() => {}
            Command::Found => return Ok(()),
            Command::BeginRebuild(incarnation) => {
                (identity.incarnation, identity.rebuilding) = (incarnation, true);
                // Those of a store that was found lost have been read from its rows already.
                self.staged.distrusts_digests = !self.state.lost;
                // A store that was only rolled back still holds a prefix of the log. A damaged one may not.
                if self.state.lost && identity.history.latest().is_some() {
                    self.move_to(self.state.position.copying(), true);
                }
                // A seal says that nothing below it is missing, which no longer holds.
                for (shard, own) in &self.state.shards {
                    let floors = Floors { fence: own.floors.fence, ..Floors::default() };
                    let seal = own.floors.sealed.max(own.former_seal);
                    let former_seal = if self.state.lost { Timestamp::ZERO } else { seal };
                    let state = ShardState { floors, rebuilt: false, former_seal, ..*own };
                    self.staged.shards.insert(*shard, Some(state));
                }
                self.staged.splits.extend(self.state.splits.keys().map(|parent| (*parent, None)));
            }
            _ if self.state.lost => return Err(Refusal::Rebuilding.into()),
            Command::FinishRebuild(incarnation) => {
                self.still(incarnation)?;
                identity.rebuilding = false;
            }
            Command::SetPossibleLoss(possible_loss) => identity.possible_loss = possible_loss,
            Command::Join(shard) => return Ok(self.join(shard)?),
            Command::Copied { shard, as_of, incarnation } => {
                self.still(incarnation)?;
                return Ok(self.mark_copied(shard, as_of)?);
            }
            Command::Clear(shard) => return Ok(self.clear(shard)?),
            Command::BeginSplit(parent, ref split) => return Ok(self.begin_split(parent, split)?),
            Command::ContinueSplit(parent) => return self.continue_split(parent),
            Command::TrimChanges { now, oldest, most_bytes } => {
                self.staged.history =
                    self.state.changes.trim(&*self.view, now, oldest, most_bytes)?;
                return Ok(());
            }
            Command::Forget(relation) => {
                self.forget(relation);
                return Ok(());
            }
        }
        self.staged.identity = Some(identity);
        Ok(())
    }

    fn forget(&mut self, relation: RelationId) {
        let shards = self.state.shards.keys().filter(|shard| shard.relation == relation);
        self.staged.shards.extend(shards.map(|&shard| (shard, None)));
        let splits = self.state.splits.keys().filter(|parent| parent.relation == relation);
        self.staged.splits.extend(splits.map(|&parent| (parent, None)));
        self.staged.forgotten = Some(keys::of_relation(relation));
    }

    fn still(&self, incarnation: Incarnation) -> Result<(), Refusal> {
        if incarnation == self.state.identity.incarnation {
            Ok(())
        } else {
            Err(Refusal::Interrupted)
        }
    }

    fn remove(&mut self, key: &[u8], old: Record) {
        self.staged.changes.push(Change {
            key: Bytes::copy_from_slice(key),
            old: Some(old),
            new: None,
        });
    }

    /// The change to a key so far. A new one changes nothing yet.
    fn change(&mut self, key: &[u8]) -> Result<&mut Change, StoreError> {
        if let Some(&place) = self.places.get(key) {
            return Ok(&mut self.staged.changes[place]);
        }
        let cache = &self.shared.cache;
        self.change_from(Bytes::copy_from_slice(key), |view, key| {
            cache.get(key).map_or_else(|| keys::get(view, key), |record| Ok(Some(record)))
        })
    }

    /// The same, where `stored` tells what the key has before this commit.
    fn change_from(
        &mut self,
        key: Bytes,
        stored: impl FnOnce(&dyn View, &[u8]) -> Result<Option<Record>, StoreError>,
    ) -> Result<&mut Change, StoreError> {
        let changes = &mut self.staged.changes;
        let place = match self.places.entry(key) {
            Slot::Occupied(slot) => *slot.get(),
            Slot::Vacant(slot) => {
                let key = slot.key().clone();
                let old = stored(&*self.view, &key)?;
                changes.push(Change { key, new: old.clone(), old });
                *slot.insert(changes.len() - 1)
            }
        };
        Ok(&mut changes[place])
    }
}
