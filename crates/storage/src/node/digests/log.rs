//! The *digest log*, from which an opening gets the chunks without reading a row. This is a stored format.
//!
//! Each commit that changes records has an entry, with the new sums of the chunks that it changes. An
//! entry also repeats a few other chunks with their keys, going round them all in *laps*. So the last
//! whole lap and the present one tell everything. Laps take turns at two halves of the log's keys, and
//! each overwrites the last but one.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_model::KeyRange;
use quorate_model::key::successor;
use serde::{Deserialize, Serialize};

use super::chunk::Chunk;
use super::chunks::{Chunks, Id};
use crate::node::keys::{DIGEST_LOG, PREFIX_BYTES};
use crate::{Packed, StoreError, View, decode, encode};

/// An entry repeats one chunk for so many that it changes.
const CHANGES_PER_REPEAT: usize = 4;

#[derive(Clone, Serialize, Deserialize)]
pub enum Item {
    Sum(Id, Chunk),
    /// A chunk, with its first key.
    New(Id, Bytes, Chunk),
    Repeated(Id, Bytes, Chunk),
    Gone(Id),
    /// All chunks that start there have gone.
    Forgotten(KeyRange),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Header {
    /// The commit with which the lap began.
    lap: u64,
    /// How many entries the lap before it has. With none, this lap's first entry has every chunk.
    earlier_entries: u32,
    least_rank: u8,
}

/// Where the log goes on.
#[derive(Clone, Default)]
pub struct Head {
    half: u8,
    lap: u64,
    earlier_entries: u32,
    entries: u32,
    /// The lap has yet to repeat the chunks from here on.
    next: Bytes,
    /// The changes for which no chunk has been repeated yet.
    changes: usize,
    lap_bytes: usize,
    /// A shorter lap leaves the end of a longer one in the store.
    pub longest_lap_bytes: usize,
}

fn key(half: u8, entry: u32) -> Bytes {
    [&[DIGEST_LOG, half][..], &entry.to_be_bytes()].concat().into()
}

pub fn erasure() -> (Bytes, Option<Bytes>) {
    Packed::range_removal(&[DIGEST_LOG], Bytes::from_static(&[DIGEST_LOG + 1]))
}

pub fn exists(view: &dyn View) -> Result<bool, StoreError> {
    Ok(view.range(&KeyRange::prefixed(&[DIGEST_LOG])).next().transpose()?.is_some())
}

impl Head {
    /// The entry for a commit, and where the log goes on after it. `earlier` has led to `chunks`, and
    /// `later` is what the commit does to them. The first entry of a log repeats all chunks.
    pub fn entry(
        &self,
        commit: u64,
        (chunks, least_rank): (&Chunks, u8),
        earlier: &[Item],
        later: Vec<Item>,
    ) -> ((Bytes, Option<Bytes>), Self) {
        let lap = if self.entries == 0 { commit } else { self.lap };
        let changes = self.changes + earlier.len() + later.len();
        let is_first = self.entries == 0 && self.earlier_entries == 0;
        let repeats = if is_first { usize::MAX } else { changes / CHANGES_PER_REPEAT };

        let mut rest = chunks.starting_in(&KeyRange { start: self.next.clone(), end: None });
        let repeated = rest.by_ref().take(repeats);
        let repeated = repeated.map(|own| Item::Repeated(own.id, own.start.to_bytes(), *own.sum));
        let items: Vec<_> = earlier.iter().cloned().chain(repeated).chain(later).collect();
        let header = Header { lap, earlier_entries: self.earlier_entries, least_rank };
        let entry = encode(&(header, items));

        let (entries, changes) = (self.entries + 1, changes % CHANGES_PER_REPEAT);
        let lap_bytes = self.lap_bytes + entry.len();
        let fresh =
            Self { longest_lap_bytes: self.longest_lap_bytes.max(lap_bytes), ..Self::default() };
        let head = match rest.next().map(|next| next.start.to_bytes()) {
            Some(next) => {
                let Self { half, earlier_entries, .. } = *self;
                Self { half, lap, earlier_entries, entries, next, changes, lap_bytes, ..fresh }
            }
            None => Self { half: 1 - self.half, earlier_entries: entries, ..fresh },
        };
        ((key(self.half, self.entries), Some(entry)), head)
    }
}

pub struct Restored {
    pub chunks: Chunks,
    pub least_rank: u8,
    pub head: Head,
}

/// `None` if there is no log, or it lacks an entry.
pub fn restore(view: &dyn View) -> Result<Option<Restored>, StoreError> {
    let first = |half| view.get(&key(half, 0))?.map(|bytes| decode::<Header>(&bytes)).transpose();
    let firsts = [first(0)?, first(1)?];
    let [lap_0, lap_1] = firsts.map(|header| header.map(|header| header.lap));
    let half = u8::from(lap_1 > lap_0);
    let Some(Header { lap, earlier_entries, .. }) = firsts[usize::from(half)] else {
        return Ok(None);
    };

    let mut replay = Replay::default();
    if earlier_entries > 0 {
        let Some(earlier) = firsts[usize::from(1 - half)] else { return Ok(None) };
        if replay.lap(view, 1 - half, earlier.lap)? != Some(earlier_entries) {
            return Ok(None);
        }
    }
    let Some(entries) = replay.lap(view, half, lap)? else { return Ok(None) };
    let Replay { found, least_rank, next, lap_bytes, longest_lap_bytes } = replay;
    let head = Head {
        half,
        lap,
        earlier_entries,
        entries,
        next,
        changes: 0,
        lap_bytes,
        longest_lap_bytes,
    };
    Ok(Some(Restored { chunks: Chunks::restore(found), least_rank, head }))
}

#[derive(Default)]
struct Replay {
    found: BTreeMap<Id, (Bytes, Chunk)>,
    least_rank: u8,
    next: Bytes,
    lap_bytes: usize,
    longest_lap_bytes: usize,
}

impl Replay {
    /// Gives the number of its entries, unless one is missing among them.
    fn lap(&mut self, view: &dyn View, half: u8, lap: u64) -> Result<Option<u32>, StoreError> {
        let (mut entries, mut stored_bytes) = (0, 0);
        (self.next, self.lap_bytes) = Default::default();
        for pair in view.range(&KeyRange::prefixed(&[DIGEST_LOG, half])) {
            let (found, bytes) = pair?;
            stored_bytes += bytes.len();
            // It is left over from a longer lap.
            if decode::<Header>(&bytes)?.lap != lap {
                continue;
            } else if found != key(half, entries) {
                return Ok(None);
            }
            let (header, items): (Header, Vec<Item>) = decode(&bytes)?;
            self.lap_bytes += bytes.len();
            items.into_iter().try_for_each(|item| self.take(item))?;
            (self.least_rank, entries) = (header.least_rank, entries + 1);
        }
        self.longest_lap_bytes = self.longest_lap_bytes.max(stored_bytes);
        Ok(Some(entries))
    }

    fn take(&mut self, item: Item) -> Result<(), StoreError> {
        match item {
            // If the chunk is not known yet, the lap comes to it later.
            Item::Sum(id, sum) => self.found.get_mut(&id).into_iter().for_each(|own| own.1 = sum),
            Item::New(_, start, _) | Item::Repeated(_, start, _) if start.len() < PREFIX_BYTES => {
                return Err(StoreError::Damaged("a chunk's key is too short".into()));
            }
            Item::New(id, start, sum) => drop(self.found.insert(id, (start, sum))),
            Item::Repeated(id, start, sum) => {
                self.next = successor(&start);
                self.found.insert(id, (start, sum));
            }
            Item::Gone(id) => drop(self.found.remove(&id)),
            Item::Forgotten(range) => self.found.retain(|_, (start, _)| !range.contains(start)),
        }
        Ok(())
    }
}
