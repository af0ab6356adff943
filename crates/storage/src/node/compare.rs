//! A node's half of comparing two replicas.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use bytes::Bytes;
use quorate_model::{KeyRange, ShardId, limits};

use super::digests::{Chunk, Digests, FINEST_RANK, rank};
use super::keys::{self, PREFIX_BYTES};
use super::reader::settled_view;
use super::state::{Shared, Stop};
use super::{Answer, Fetched, Floors, Listed, Op, Part, Refusal, Session, Summary};
use crate::View;
use crate::sort_key::SortKey;

/// The parts that a range is split into.
const FAN_OUT: usize = 16;
/// A part with no more records than this is listed, and not split again.
const LEAF_RECORDS: u64 = 128;
const FETCH_BYTES: usize = limits::MIB;

pub(super) fn answer(
    shared: &Shared,
    shard: ShardId,
    op: &Op,
    floors: Floors,
    session: Session,
) -> Result<Answer, Stop> {
    let view = settled_view(shared)?;
    let replica = Replica { shared, view: &*view, shard };
    Ok(match op {
        Op::Summarize => {
            let Chunk { digest, records, bytes, purgeable_at } =
                replica.sum(&KeyRange::default())?;
            Answer::Summary(Box::new(Summary {
                digest,
                records,
                bytes,
                purgeable_at,
                floors,
                session,
            }))
        }
        Op::Split { ranges } => {
            let mut parts = Vec::new();
            ranges.iter().try_for_each(|range| replica.split(range, &mut parts))?;
            Answer::Parts(parts)
        }
        Op::Compare { ranges } => {
            let differing = ranges
                .iter()
                .map(|(range, digest)| replica.sum(range).map(|sum| sum.digest != *digest));
            Answer::Differing(differing.collect::<Result<_, _>>()?)
        }
        Op::List { ranges } => Answer::Listed(
            ranges.iter().map(|range| replica.list(range)).collect::<Result<_, _>>()?,
        ),
        Op::Fetch { ranges } => {
            Answer::Fetched(Box::new(Fetched { floors, ..replica.fetch(ranges)? }))
        }
        _ => return Err(Refusal::Interrupted.into()),
    })
}

/// The stored keys at which a range is split, in order.
struct Cuts {
    keys: Vec<Bytes>,
    /// There were no others to choose from.
    are_all: bool,
}

impl Cuts {
    fn among<K: Ord>(ranked: impl Iterator<Item = (u8, K)>, to_bytes: impl Fn(K) -> Bytes) -> Self {
        let (mut highest, mut are_all) = (BinaryHeap::new(), true);
        for key in ranked {
            if highest.len() + 1 < FAN_OUT {
                highest.push(Reverse(key));
            } else if let Some(mut lowest) = highest.peek_mut() {
                are_all = false;
                if key.0 > lowest.0.0 {
                    *lowest = Reverse(key);
                }
            }
        }
        let mut keys: Vec<_> = highest.into_iter().map(|Reverse((_, key))| to_bytes(key)).collect();
        keys.sort_unstable();
        Self { keys, are_all }
    }
}

struct Replica<'a> {
    shared: &'a Shared,
    view: &'a dyn View,
    shard: ShardId,
}

impl Replica<'_> {
    fn with_digests<T>(&self, read: impl FnOnce(&Digests) -> T) -> Result<T, Refusal> {
        let digests = self.shared.digests.lock();
        digests.is_built().then(|| read(&digests)).ok_or(Refusal::Indexing)
    }

    /// The chunks may be a commit ahead of the view. Each key is still counted once, as it was at
    /// some moment during the request, which is all that a comparison needs.
    fn sum(&self, range: &KeyRange) -> Result<Chunk, Stop> {
        let (mut sum, edges) =
            self.with_digests(|digests| digests.cover(&keys::stored_range(self.shard, range)))?;
        for edge in edges {
            sum.add(Chunk::scan(self.view, &edge)?);
        }
        Ok(sum)
    }

    /// It cuts at the keys of the highest ranks, where any other replica's chunks are likeliest to start too.
    fn split(&self, range: &KeyRange, parts: &mut Vec<Part>) -> Result<(), Stop> {
        let inside = keys::stored_range(self.shard, &range.after(&range.start));
        let mut cuts = self.with_digests(|digests| {
            let starts = digests.starting_in(&inside).map(|own| (own.rank, own.start));
            Cuts::among(starts, SortKey::to_bytes)
        })?;
        let is_scanned = cuts.keys.is_empty();
        if is_scanned {
            let mut starts = Vec::new();
            for pair in keys::records(self.view, &inside) {
                let (key, _) = pair?;
                let rank = rank(&key);
                if rank >= FINEST_RANK {
                    starts.push((rank, Bytes::copy_from_slice(&key)));
                }
            }
            cuts = Cuts::among(starts.into_iter(), |key| key);
        }

        let mut start = range.start.clone();
        let ends = cuts.keys.into_iter().map(|key| Some(key.slice(PREFIX_BYTES..)));
        for end in ends.chain([range.end.clone()]) {
            let range = KeyRange {
                start: std::mem::replace(&mut start, end.clone().unwrap_or_default()),
                end,
            };
            let Chunk { digest, records, bytes, .. } = self.sum(&range)?;
            let leaf = records <= LEAF_RECORDS || (is_scanned && cuts.are_all);
            parts.push(Part { digest, bytes, range, leaf });
        }
        Ok(())
    }

    fn list(&self, range: &KeyRange) -> Result<Vec<Listed>, Stop> {
        let listed = keys::entries(self.view, self.shard, range)
            .map(|entry| Ok::<_, Stop>(Listed::of(&entry?)));
        listed.collect()
    }

    fn fetch(&self, ranges: &[(KeyRange, Vec<u64>)]) -> Result<Fetched, Stop> {
        let mut unmatched: BTreeSet<u64> =
            ranges.iter().flat_map(|(_, marks)| marks).copied().collect();
        let (mut fetched, mut bytes) = (Fetched::default(), 0);
        for entry in
            ranges.iter().flat_map(|(range, _)| keys::entries(self.view, self.shard, range))
        {
            let entry = entry?;
            if unmatched.remove(&Listed::mark(&entry.key, &entry.record)) {
                continue;
            }
            bytes += entry.size();
            fetched.upto = (bytes >= FETCH_BYTES).then(|| entry.key.clone());
            fetched.entries.push(entry);
            if fetched.upto.is_some() {
                break;
            }
        }
        fetched.unmatched = unmatched.into_iter().collect();
        Ok(fetched)
    }
}
