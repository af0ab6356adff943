//! Reads of rows that follow the log, each with the position that it saw.

use std::sync::Arc;

use quorate_model::{KeyRange, Micros, Page, ShardId, Timestamp};

use super::{Reach, ScanBounds, get, scan};
use crate::View;
use crate::node::digests::Chunk;
use crate::node::state::{Shared, Stop};
use crate::node::{
    Answer, At, Health, Moment, Op, Ordered, Pin, Position, RECEIPTS, Refusal, Reply, Session,
    ShardDigest, keys,
};

/// `None` if the cache alone can't answer.
pub(super) fn answer(shared: &Shared, request: &Ordered, reach: Reach) -> Option<Reply> {
    let result = read(shared, request, reach).transpose()?.map_err(|stop| stop.settle(shared));
    Some(Reply { incarnation: shared.state.read().identity.incarnation, result })
}

fn read(shared: &Shared, request: &Ordered, reach: Reach) -> Result<Option<Answer>, Stop> {
    Ok(Some(match request {
        Ordered::Unpin(pin) => {
            let view = shared.pins.lock().release(*pin);
            drop(view);
            Answer::Done
        }
        Ordered::Read(shard, Op::Get { keys, bytes }, At::EachLeast(index))
            if shard.relation != RECEIPTS =>
        {
            // The time is taken first: a row that is live by it was live at some moment of the read.
            let (before, session) = whole(shared, *index)?;
            let page = get::with_records(shared, (*shard, keys), reach, |found| {
                get::page(keys, *bytes, found)
            })?;
            let Some(page) = page else { return Ok(None) };
            let (after, still) = whole(shared, before.index)?;
            if (after.whole_from, still) != (before.whole_from, session) {
                return Err(Refusal::Interrupted.into());
            }
            Answer::PageAt(page, before)
        }
        _ if reach == Reach::CacheOnly => return Ok(None),
        Ordered::Read(shard, op, at) => {
            let (view, position) = view_at(shared, *at)?;
            Answer::PageAt(page_of(&*view, *shard, op, position.time)?, position)
        }
        Ordered::Pin(pin) => keep(shared, *pin).map(|()| Answer::Done)?,
        Ordered::Digest(shards, index) => Answer::Digests(digests(shared, shards, *index)?),
        _ => return Err(Refusal::Interrupted.into()),
    }))
}

fn whole(shared: &Shared, least: u64) -> Result<(Position, Session), Refusal> {
    let state = shared.state.read();
    match state.health() {
        Health::Failed => Err(state.failure()),
        Health::Lost => Err(Refusal::Rebuilding),
        _ if !state.position.is_whole() || state.position.index < least => Err(Refusal::Behind),
        _ => Ok((state.position, state.session())),
    }
}

fn view_at(shared: &Shared, at: At) -> Result<(Arc<dyn View>, Position), Refusal> {
    match at {
        At::Pin(pin) => shared.pins.lock().get(pin),
        At::Least(index) | At::EachLeast(index) => {
            let _between_commits = shared.committing.lock();
            let (position, _) = whole(shared, index)?;
            Ok((shared.state.read().view()?.into(), position))
        }
    }
}

fn keep(shared: &Shared, pin: Pin) -> Result<(), Refusal> {
    let (view, position) = view_at(shared, At::Least(pin.index))?;
    if position.index != pin.index {
        return Err(Refusal::Interrupted);
    }
    let store_bytes = shared.state.read().disk_bytes;
    shared.pins.lock().keep(pin, (view, position), store_bytes)
}

/// Each copy removes expired rows at its own pace, so those are left out.
fn digests(shared: &Shared, shards: &[ShardId], index: u64) -> Result<Vec<ShardDigest>, Stop> {
    let between_commits = shared.committing.lock();
    let ((position, _), view) = (whole(shared, index)?, shared.state.read().view()?);
    let digests = shared.digests.lock();
    if position.index != index {
        return Err(Refusal::Interrupted.into());
    } else if !digests.is_built() {
        return Err(Refusal::Indexing.into());
    }

    let expired =
        |at: Option<Timestamp>| at.is_some_and(|at| at <= Timestamp::last_at(position.time));
    let sum = |&shard: &ShardId| {
        let (mut sum, mut unswept) = (Chunk::default(), Vec::new());
        for chunk in digests.starting_in(&keys::stored_range(shard, &KeyRange::default())) {
            sum.add(*chunk.sum);
            if expired(chunk.sum.purgeable_at) {
                unswept.push(digests.rest_of_chunk(&chunk.start.to_bytes()));
            }
        }
        (sum, unswept)
    };
    let sums: Vec<_> = shards.iter().map(sum).collect();
    drop((digests, between_commits));

    let live = |(mut sum, unswept): (Chunk, Vec<KeyRange>)| {
        for pair in unswept.iter().flat_map(|range| keys::records(&*view, range)) {
            let (key, record) = pair?;
            if expired(record.purgeable_at()) {
                sum.subtract(Chunk::of(&key, &record));
            }
        }
        Ok(ShardDigest { rows: sum.records, digest: sum.digest, bytes: sum.bytes })
    };
    sums.into_iter().map(live).collect()
}

fn page_of(view: &dyn View, shard: ShardId, op: &Op, now: Micros) -> Result<Page, Stop> {
    match op {
        Op::Get { keys, bytes } => {
            let stored: Vec<_> = keys.iter().map(|key| keys::stored(shard, key)).collect();
            Ok(get::page(keys, *bytes, &mut keys::get_each(view, &stored))?.unwrap_or_default())
        }
        Op::Scan { ranges, order, filter, rows, bytes } => {
            let bounds = ScanBounds {
                order: *order,
                filter: filter.as_deref(),
                rows: *rows as usize,
                bytes: *bytes as usize,
                moment: Moment::new(now, Timestamp::last_at(now)),
            };
            let mut page = Page::default();
            page.upto = scan(view, shard, ranges, &bounds, |entry| page.entries.push(entry))?;
            Ok(page)
        }
        _ => Err(Refusal::Interrupted.into()),
    }
}
